//! Rules that are checked, and ready to run.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use oklog_common::shell::QueryCommand;
use oklog_common::time::UnixMillis;
use oklog_query::GroupTest;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::webhook::{Clients, Endpoint};
use crate::base::settings::{AlertRule, ServerSettings, WebhookFormat};
use crate::engine::scan::Criteria;

/// Alertmanager forgets an alert that is not posted again.
const ALERTMANAGER_REFRESH: Duration = Duration::from_secs(60);
/// The labels that oklog itself gives an alert in Alertmanager.
pub(super) const NAME_LABEL: &str = "alertname";
pub(super) const KEY_LABEL: &str = "oklog_key";
const RESERVED_TAGS: [&str; 2] = [NAME_LABEL, KEY_LABEL];
const MAX_RULES: usize = 1000;
const MAX_TAGS: usize = 20;
/// The limit on a tag's name and value together.
const MAX_TAG_BYTES: usize = 500;
/// How many of the last matches the command in a silence rule's notice shows.
const LINES_BEFORE_SILENCE: u32 = 20;

/// A hash of a rule's search and condition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Definition(u64);

#[derive(Debug)]
pub(super) struct Rule {
    pub settings: AlertRule,
    /// The rule's identity, which is the same on every node and in every notification.
    pub key: String,
    pub definition: Definition,
    pub criteria: Arc<Criteria>,
    pub group_test: Option<GroupTest>,
    pub endpoint: Endpoint,
}

/// All of a node's rules.
#[derive(Debug)]
pub(crate) struct Rules(pub(super) Vec<Arc<Rule>>);

impl Rules {
    pub(crate) fn new(settings: &ServerSettings) -> anyhow::Result<Self> {
        let count = settings.alerts.len();
        ensure!(count <= MAX_RULES, "{count} alerts are over the limit of {MAX_RULES}");
        let (mut names, clients) = (BTreeSet::new(), Arc::default());
        let prepare = |rule: &AlertRule| {
            let name = &rule.name;
            ensure!(names.insert(name.clone()), "two alerts are named {name}; rename one");
            // Fill in the server's proxy, so that a reload that changes the proxy counts as a
            // change of the rule.
            let mut rule = rule.clone();
            rule.proxy.get_or_insert_with(|| settings.webhook_proxy.clone());
            let prepared = Rule::new(&rule, &settings.cluster.name, &clients);
            prepared.map(Arc::new).with_context(|| format!("alert {name}"))
        };
        settings.alerts.iter().map(prepare).collect::<Result<_, _>>().map(Self)
    }
}

impl Rule {
    fn new(settings: &AlertRule, cluster: &str, clients: &Arc<Clients>) -> anyhow::Result<Self> {
        check_tags(settings)?;
        let webhook = settings.webhook.as_ref();
        let webhook = webhook.context("it has nobody to tell; add webhook or webhook-file")?;
        let proxy = settings.proxy.clone().unwrap_or_default();
        let search = QueryCommand::default().search(&settings.query).to_string();
        Ok(Self {
            key: format!("{cluster}/{}", settings.name),
            definition: Definition(xxh3_64(format!("{search} {}", settings.describe()).as_bytes())),
            criteria: Criteria::new(&settings.query, &[])?,
            group_test: settings.group_test().map_err(anyhow::Error::msg)?,
            endpoint: Endpoint::new(webhook, settings.format, proxy, clients)?,
            settings: settings.clone(),
        })
    }

    /// Returns the key by which rendezvous hashing picks the node that evaluates the rule.
    pub(super) fn rendezvous_key(&self) -> u64 {
        xxh3_64(self.key.as_bytes())
    }

    pub(super) fn reminder_interval(&self) -> Duration {
        match self.settings.format {
            WebhookFormat::Alertmanager => self.settings.repeat.min(ALERTMANAGER_REFRESH),
            WebhookFormat::Json | WebhookFormat::Slack => self.settings.repeat,
        }
    }

    /// Returns the `oklog query` command that shows the matches from `from` on. For a silence rule,
    /// the command shows the most recent matches instead, and for a rule with groups it shows those.
    pub(super) fn command(&self, from: UnixMillis, to: Option<UnixMillis>) -> String {
        let mut command = QueryCommand::default();
        if let Some((groups, test)) = self.settings.groups.as_ref().zip(self.group_test.as_ref()) {
            command = QueryCommand::top(&groups.by);
            groups
                .calc
                .iter()
                .for_each(|calc| _ = command.flag("--calc", calc).flag("--sort", test.sort()));
        }
        match to {
            _ if self.settings.condition.is_silence() => {
                command.switch("--all", true).flag("--last", LINES_BEFORE_SILENCE)
            }
            Some(to) => command.flag("--from", from).flag("--to", to.max(from)),
            None => command.flag("--from", from),
        };
        command.search(&self.settings.query).to_string()
    }
}

/// Checks that the tags are valid as Alertmanager's labels. This applies to every format, so that a
/// change of format never makes a rule invalid.
fn check_tags(settings: &AlertRule) -> anyhow::Result<()> {
    ensure!(settings.tags.len() <= MAX_TAGS, "it has more than {MAX_TAGS} tags; remove some");
    for (name, value) in &settings.tags {
        let is_name = name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        ensure!(
            is_name,
            "{name:?} cannot name a tag; write a letter, then letters, digits and underscores"
        );
        ensure!(!RESERVED_TAGS.contains(&&**name), "oklog sets the tag {name}; rename yours");
        ensure!(
            name.len() + value.len() <= MAX_TAG_BYTES,
            "the tag {name} is over the limit of {MAX_TAG_BYTES} bytes; shorten it"
        );
    }
    Ok(())
}
