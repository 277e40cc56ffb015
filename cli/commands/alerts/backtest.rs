//! `oklog alerts try`.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use jiff::tz::TimeZone;
use oklog_common::time::{Clock, SystemClock, UnixMillis, local_zone};
use oklog_common::time_text::format_duration;
use oklog_server::{AlertCondition, AlertEpisode, AlertRule};
use oklog_tasks::backtest::{self, Report};

use super::AlertsArgs;
use crate::arguments::read_alerts;
use crate::failure::{Failure, Outcome, tell};
use crate::output::Format;
use crate::process;

const PACKAGED_CONFIG: &str = "/etc/oklog/server.toml";

pub(super) fn run(args: &AlertsArgs) -> Outcome {
    process::exit_on_sigterm()?;
    let path = args.rules.as_deref().unwrap_or(Path::new(PACKAGED_CONFIG));
    let mut rules = read_alerts(path)?;
    rules.retain(|rule| args.name.as_ref().is_none_or(|name| *name == rule.name));
    if rules.is_empty() {
        let named = args.name.as_ref().map(|name| format!(" named {name}")).unwrap_or_default();
        let path = path.display();
        return Err(Failure::Usage(format!(
            "{path} has no [[alert]]{named}; name another file with --rules"
        )));
    }
    let zone = local_zone();
    let mut span = args.range.range(&zone)?.times();
    span.to = span.to.min(SystemClock.now()).max(span.from);

    let (client, mut problems) = (args.server.client()?, BTreeSet::new());
    process::run_single_threaded(async {
        for rule in &rules {
            let print = |episode| print_episode(rule, episode, args.output, &zone);
            let report = backtest::run(&client, rule, span, print).await?;
            tell(describe_report(rule, &report, &zone));
            problems.extend(report.problems);
        }
        Ok::<_, Failure>(())
    })??;
    if problems.is_empty() { Ok(()) } else { Err(Failure::Partial(Vec::from_iter(problems))) }
}

fn print_episode(
    rule: &AlertRule,
    episode: AlertEpisode,
    format: Format,
    zone: &TimeZone,
) -> io::Result<()> {
    let line = match format {
        Format::Json => {
            let mut json = serde_json::json!(episode);
            json["name"] = rule.name.to_string().into();
            json.to_string()
        }
        Format::Text => describe_episode(rule, episode, zone),
    };
    writeln!(io::stdout(), "{line}")
}

fn describe_episode(rule: &AlertRule, episode: AlertEpisode, zone: &TimeZone) -> String {
    let end = episode.recovered.map_or("still firing".to_owned(), |time| {
        let lasted = Duration::from_secs(time.since(episode.fired).as_secs());
        format!("recovered {} after {}", moment(time, zone), format_duration(lasted))
    });
    let peak = match rule.condition {
        AlertCondition::Silence(_) => String::new(),
        _ if rule.groups.is_some() => {
            format!("  up to {} matches in a group", episode.peak_matches)
        }
        _ => format!("  peak {}", episode.peak_matches),
    };
    format!("{}  fired {}  {end}{peak}", rule.name, moment(episode.fired, zone))
}

fn describe_report(rule: &AlertRule, report: &Report, zone: &TimeZone) -> String {
    let Report { span, episodes, matches, .. } = *report;
    let [from, to] = [span.from, span.to].map(|time| moment(time, zone));
    let times = if episodes == 1 { "once".to_owned() } else { format!("{episodes} times") };
    format!(
        "{} ({}) would have fired {times} from {from} to {to}; matches: {matches}",
        rule.name,
        rule.describe()
    )
}

/// Formats a time to the second.
fn moment(time: UnixMillis, zone: &TimeZone) -> String {
    format!("{:.19}", time.in_zone(zone).to_string())
}
