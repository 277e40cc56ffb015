//! `oklog alerts try`. It asks for histograms, so no record's text is fetched.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use jiff::tz::TimeZone;
use oklog_common::api::{Breakdown, Histogram, Statistics};
use oklog_common::client::Client;
use oklog_common::id::IdRange;
use oklog_common::time::{Clock, SystemClock, TimeSpan, UnixMillis, local_zone};
use oklog_common::time_text::format_duration;
use oklog_server::{AlertCondition, AlertEpisode, AlertRule, AlertTrial};

use super::AlertsArgs;
use crate::arguments::read_alerts;
use crate::failure::{Failure, Outcome, tell};
use crate::output::Format;
use crate::process;

const PACKAGED_CONFIG: &str = "/etc/oklog/server.toml";
/// The most that a server gives.
const BUCKETS: u32 = 10_000;
/// Steps are round, so over this many windows they are at most a 400th of one.
const WINDOWS_PER_SEARCH: u32 = 10;
/// Keeps the searches few when the window is short. Its steps are 100 ms.
const SHORTEST_SEARCH: Duration = Duration::from_secs(900);

struct Trials {
    client: Client,
    output: Format,
    zone: TimeZone,
    problems: BTreeSet<String>,
}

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

    let (client, problems) = (args.asked.client()?, BTreeSet::new());
    let mut trials = Trials { client, output: args.output, zone, problems };
    process::run_single_threaded(async {
        for rule in &rules {
            trials.run(rule, span).await?;
        }
        Ok::<_, Failure>(())
    })??;
    if trials.problems.is_empty() {
        Ok(())
    } else {
        Err(Failure::Partial(Vec::from_iter(trials.problems)))
    }
}

fn filled_buckets(histogram: &Histogram) -> impl Iterator<Item = (TimeSpan, u64)> {
    let filled = histogram.counts.iter().enumerate().filter(|(_, matches)| **matches > 0);
    filled.map(|(index, &matches)| (histogram.span_of(index), matches))
}

impl Trials {
    /// A first count finds where there are matches at all; only there are they counted finely.
    async fn run(&mut self, rule: &AlertRule, span: TimeSpan) -> Outcome {
        let overview = self.count(rule, span).await?;
        // Before the first record there was no silence, only no store.
        let start =
            overview.summary.stored.map_or(span.to, |stored| stored.from).clamp(span.from, span.to);
        let length = (rule.condition.window() * WINDOWS_PER_SEARCH).max(SHORTEST_SEARCH);
        let (mut trial, mut next, mut episodes) =
            (AlertTrial::new(rule.condition, start), span.from, 0);
        for (rough, _) in filled_buckets(&overview.histogram) {
            next = next.max(rough.from);
            while next <= rough.to.min(span.to) && next < UnixMillis::MAX {
                let part = TimeSpan { from: next, to: next.saturating_add(length).min(span.to) };
                for (bucket, matches) in filled_buckets(&self.count(rule, part).await?.histogram) {
                    episodes += self.print(rule, trial.add(bucket.from.max(part.from), matches))?;
                }
                next = part.to.saturating_add(Duration::from_millis(1));
            }
        }
        episodes += self.print(rule, trial.finish(span.to))?;

        let [from, to] = [start, span.to].map(|time| time.in_zone(&self.zone).to_string());
        let times = if episodes == 1 { "once".to_owned() } else { format!("{episodes} times") };
        tell(format_args!(
            "{} ({}) would have fired {times} from {from:.19} to {to:.19}; matches: {}",
            rule.name, rule.condition, overview.matches
        ));
        Ok(())
    }

    async fn count(&mut self, rule: &AlertRule, span: TimeSpan) -> Result<Statistics, Failure> {
        let (mut query, mut breakdown) = (rule.query.clone(), Breakdown::default());
        query.range = IdRange::during(span);
        (breakdown.buckets, breakdown.sources) = (BUCKETS, 0);
        let statistics = self.client.statistics(&query, breakdown).await?;
        self.problems.extend(statistics.summary.problems.iter().cloned());
        Ok(statistics)
    }

    /// Returns how many it has printed.
    fn print(&self, rule: &AlertRule, episode: Option<AlertEpisode>) -> io::Result<u64> {
        let Some(episode) = episode else { return Ok(0) };
        let line = match self.output {
            Format::Json => {
                let mut json = serde_json::json!(episode);
                json["name"] = rule.name.to_string().into();
                json.to_string()
            }
            Format::Text => self.describe(rule, episode),
        };
        writeln!(io::stdout(), "{line}").map(|()| 1)
    }

    fn describe(&self, rule: &AlertRule, episode: AlertEpisode) -> String {
        let moment = |time: UnixMillis| format!("{:.19}", time.in_zone(&self.zone).to_string());
        let end = episode.recovered.map_or("still firing".to_owned(), |time| {
            let lasted = Duration::from_secs(time.since(episode.fired).as_secs());
            format!("recovered {} after {}", moment(time), format_duration(lasted))
        });
        let peak = match rule.condition {
            AlertCondition::Silence(_) => String::new(),
            _ => format!("  peak {}", episode.peak_matches),
        };
        format!("{}  fired {}  {end}{peak}", rule.name, moment(episode.fired))
    }
}
