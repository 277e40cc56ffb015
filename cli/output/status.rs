//! The cluster's status as a table.

use std::io::{self, Write};

use bytesize::ByteSize;
use oklog_common::status::{ClusterStatus, NodeStatus};
use oklog_common::time::local_zone;
use oklog_common::visible::Visible;

use super::alerts::write_firing;
use super::table::write_table;

const HEADINGS: [&str; 9] =
    ["NODE", "API", "ROLE", "STATE", "INTAKE", "BACKLOG", "STORED", "SINCE", "COPIES"];

pub(crate) fn write_status(status: &ClusterStatus, out: &mut impl Write) -> io::Result<()> {
    write_table(HEADINGS, status.nodes.iter().map(cells), out)?;
    writeln!(
        out,
        "\nCopies of each record: {}. Backlog: {}. Consumed: {:.1}% of what was ingested.",
        status.copies,
        ByteSize(status.backlog_bytes),
        status.consumed_ratio * 100.0
    )?;
    if !write_firing(&status.alerts, out)? && status.problems.is_empty() {
        writeln!(out, "Nothing is wrong.")?;
    }
    status.problems.iter().try_for_each(|problem| writeln!(out, "! {}", Visible::line(problem)))?;
    status.notices.iter().try_for_each(|notice| writeln!(out, "Note: {}", Visible::line(notice)))
}

fn cells(node: &NodeStatus) -> [String; HEADINGS.len()] {
    let of_role =
        |role: &str, cell: String| if node.role.contains(role) { cell } else { "-".to_owned() };
    let is_serving = matches!(node.state.as_str(), "up" | "shedding" | "draining");
    let copies = if node.is_under_replicated {
        "too few"
    } else if is_serving {
        "enough"
    } else {
        "-"
    };
    [
        node.id.to_string(),
        node.api.clone(),
        node.role.clone(),
        node.state.clone(),
        of_role("ingest", format!("{}/s", ByteSize(node.ingest_bytes_per_second))),
        of_role("ingest", ByteSize(node.backlog_bytes).to_string()),
        of_role("store", ByteSize(node.stored_bytes).to_string()),
        node.oldest_arrival.map_or("-".to_owned(), |time| {
            format!("{:.16}", time.in_zone(&local_zone()).to_string())
        }),
        of_role("store", copies.to_owned()),
    ]
}
