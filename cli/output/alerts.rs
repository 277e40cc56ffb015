//! Alert rules, as a table and as lines of the status.

use std::io::{self, Write};

use oklog_common::alert::AlertStatus;
use oklog_common::time::{UnixMillis, local_zone};
use oklog_common::visible::Visible;

use super::table::write_table;

const HEADINGS: [&str; 6] = ["NAME", "STATE", "SINCE", "MATCHES", "FIRES AT", "NODE"];

fn moment(time: UnixMillis) -> String {
    format!("{:.19}", time.in_zone(&local_zone()).to_string())
}

pub(crate) fn write_alerts(alerts: &[AlertStatus], out: &mut impl Write) -> io::Result<()> {
    write_table(HEADINGS, alerts.iter().map(cells), out)?;
    for AlertStatus { name, problems, .. } in alerts {
        problems
            .iter()
            .try_for_each(|problem| writeln!(out, "! {name}: {}", Visible::line(problem)))?;
    }
    Ok(())
}

fn cells(alert: &AlertStatus) -> [String; HEADINGS.len()] {
    let state = match (alert.firing_since, alert.node) {
        (Some(_), _) => "firing",
        (None, Some(_)) => "ok",
        (None, None) => "starting",
    };
    let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".to_owned());
    [
        alert.name.to_string(),
        state.to_owned(),
        or_dash(alert.firing_since.map(moment)),
        or_dash(alert.node.map(|_| alert.matches.to_string())),
        alert.condition.clone(),
        or_dash(alert.node.map(|node| node.to_string())),
    ]
}

/// Writes the rules that are firing, and returns whether there were any.
pub(super) fn write_firing(alerts: &[AlertStatus], out: &mut impl Write) -> io::Result<bool> {
    for alert in alerts {
        let Some(since) = alert.firing_since.map(moment) else { continue };
        writeln!(
            out,
            "Firing: {} since {since} ({})",
            alert.name,
            Visible::line(&alert.condition)
        )?;
        alert
            .command
            .iter()
            .try_for_each(|command| writeln!(out, "  {}", Visible::line(command)))?;
    }
    Ok(alerts.iter().any(|alert| alert.firing_since.is_some()))
}
