//! The keys of an `[[alert]]` table. They are declared as clap arguments, but are never accepted as
//! flags.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, Args, Command, ValueEnum};
use oklog_common::alert::AlertName;
use oklog_common::proxy::Proxy;
use oklog_common::secret::Secret;
use oklog_common::source::Label;
use oklog_server::{AlertCondition, AlertGroups, AlertRule, Webhook, WebhookFormat};

use super::search::SearchArgs;
use super::values;

const SECOND: Duration = Duration::from_secs(1);
const DEFAULT_WINDOW: Duration = Duration::from_secs(300);
/// The longest window. A node searches back over a rule's whole window whenever it starts to
/// evaluate the rule.
const MAX_WINDOW: Duration = Duration::from_secs(31 * 24 * 3600);

#[derive(Clone, Copy, Debug, ValueEnum)]
enum PayloadFormat {
    Json,
    Slack,
    Alertmanager,
}

#[derive(Debug, Args)]
pub(crate) struct RuleArgs {
    /// The rule's name, on every node and in every notification
    #[arg(long, value_name = "NAME")]
    name: Option<AlertName>,
    #[command(flatten)]
    search: SearchArgs,
    /// Fire when this many records match within the window [default: 1]
    #[arg(long, value_name = "N", value_parser = threshold)]
    threshold: Option<NonZeroU64>,
    /// The period over which matches are counted [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = window)]
    window: Option<Duration>,
    /// In place of a threshold: fire when nothing has matched for this long
    #[arg(long, value_name = "DURATION", value_parser = window)]
    silence: Option<Duration>,
    /// Test each group of matches that have the same values in these fields (repeatable)
    #[arg(long, value_name = "FIELD")]
    by: Vec<String>,
    /// Compute this over the window for each group, as `oklog top` does, such as "p99(took)"
    #[arg(long, value_name = "FUNC(FIELD)")]
    calc: Option<String>,
    /// Fire while calc is above this number, duration or size
    #[arg(long, value_name = "NUMBER", allow_hyphen_values = true)]
    above: Option<String>,
    /// Fire while calc is below this number, duration or size
    #[arg(long, value_name = "NUMBER", allow_hyphen_values = true)]
    below: Option<String>,
    /// Post notifications to this URL, which is never logged or shown
    #[arg(long, value_name = "URL")]
    webhook: Option<Secret>,
    /// Take the webhook's URL from this file
    #[arg(long, value_name = "FILE")]
    webhook_file: Option<PathBuf>,
    /// Reach the webhook through this HTTP proxy [default: the server's webhook-proxy]
    #[arg(long, value_name = "URL|env|none")]
    proxy: Option<Proxy>,
    /// The format of the notifications
    #[arg(long, default_value = "json")]
    format: PayloadFormat,
    /// While the rule fires, send a reminder this often [default: 1h]
    #[arg(long, value_name = "DURATION|never", value_parser = repeat)]
    repeat: Option<Duration>,
    /// Tags to include in notifications; for Alertmanager they are labels (repeatable)
    #[arg(long, value_name = "K=V")]
    tags: Vec<Label>,
}

fn threshold(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(values::number(text)?)
        .ok_or_else(|| "0 would always fire; for a lack of records, write silence = \"10m\"".into())
}

fn window(text: &str) -> Result<Duration, String> {
    Some(values::duration(text)?)
        .filter(|window| (SECOND..=MAX_WINDOW).contains(window))
        .ok_or_else(|| format!("{text:?} is not from 1s to 31d"))
}

fn repeat(text: &str) -> Result<Duration, String> {
    let pause = if text == "never" { Duration::MAX } else { values::duration(text)? };
    if pause < SECOND {
        Err(format!("{text:?} is under 1s; for no reminders, write never"))
    } else {
        Ok(pause)
    }
}

impl RuleArgs {
    pub(crate) fn keys() -> Command {
        let command = Command::new("alert").no_binary_name(true).disable_help_flag(true);
        let reword = |key: Arg| match key.get_id().as_str() {
            "query" => key.help("Text to find. Without it, every record matches"),
            _ => key,
        };
        let mut command = Self::augment_args(command.args_override_self(true)).mut_args(reword);
        command.build();
        command
    }

    pub(crate) fn rule(self) -> Result<AlertRule, String> {
        let name = self.name.clone();
        let name =
            name.ok_or("this alert has no name; add one, as in name = \"checkout-errors\"")?;
        self.named(name.clone()).map_err(|problem| format!("alert {name}: {problem}"))
    }

    fn named(self, name: AlertName) -> Result<AlertRule, String> {
        let (query, _) =
            self.search.checked_query("stream").map_err(|failure| failure.message())?;
        let condition = match (self.silence, self.threshold, self.window) {
            (Some(silence), None, None) => AlertCondition::Silence(silence),
            (Some(_), ..) => {
                return Err("silence excludes threshold and window; make two rules".into());
            }
            (None, matches, window) => AlertCondition::Threshold {
                matches: matches.unwrap_or(NonZeroU64::MIN),
                window: window.unwrap_or(DEFAULT_WINDOW),
            },
        };
        let mut rule = AlertRule::new(name, query, condition);
        let mut groups = AlertGroups::default();
        (groups.by, groups.calc, groups.above, groups.below) =
            (self.by, self.calc, self.above, self.below);
        rule.groups = Some(groups).filter(|groups| *groups != AlertGroups::default());
        rule.group_test()?;
        rule.webhook = match (self.webhook, self.webhook_file) {
            (Some(_), Some(_)) => return Err("webhook excludes webhook-file; keep one".into()),
            (url, file) => url.map(Webhook::Url).or(file.map(Webhook::File)),
        };
        rule.proxy = self.proxy;
        rule.format = match self.format {
            PayloadFormat::Json => WebhookFormat::Json,
            PayloadFormat::Slack => WebhookFormat::Slack,
            PayloadFormat::Alertmanager => WebhookFormat::Alertmanager,
        };
        rule.repeat = self.repeat.unwrap_or(rule.repeat);
        rule.tags =
            self.tags.iter().map(|tag| (tag.key().to_owned(), tag.value().to_owned())).collect();
        Ok(rule)
    }
}
