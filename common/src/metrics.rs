//! Metrics as text, in Prometheus's own format, which every scraper and `promtool` read.

use prometheus_client::registry::Registry;
use rustix::process::{Resource, getrlimit};

use crate::time::{Clock, SystemClock};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Renders the registry and the process's own metrics. The library writes OpenMetrics, whose `HELP`
/// and `TYPE` lines name a counter without `_total`, so the suffix is added here.
pub fn render(registry: &Registry) -> String {
    let mut open_metrics = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_client::encoding::text::encode_registry(&mut open_metrics, registry);
    let mut text = String::new();
    for family in open_metrics.split("# HELP ").skip(1) {
        let name = family.split(' ').next().unwrap_or_default();
        text += "# HELP ";
        if family.contains(&format!("# TYPE {name} counter\n")) {
            text += &format!("{name}_total{}", &family[name.len()..]).replacen(
                &format!("# TYPE {name} "),
                &format!("# TYPE {name}_total "),
                1,
            );
        } else {
            text += family;
        }
    }
    text + &process_metrics().unwrap_or_default()
}

/// Renders the `process_*` metrics that Prometheus's own libraries serve for every process.
fn process_metrics() -> Option<String> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // Fields are numbered as in proc_pid_stat(5). The second is the program's name, which may hold
    // any character.
    let field = |number: usize| {
        stat.rsplit(')').next()?.split_whitespace().nth(number - 3)?.parse::<f64>().ok()
    };
    let ticks = rustix::param::clock_ticks_per_second() as f64;
    let age = SystemClock.uptime().as_secs_f64() - field(22)? / ticks;
    let metrics = [
        ("cpu_seconds_total", "counter", "User and system time", (field(14)? + field(15)?) / ticks),
        (
            "resident_memory_bytes",
            "gauge",
            "Resident memory",
            field(24)? * rustix::param::page_size() as f64,
        ),
        ("virtual_memory_bytes", "gauge", "Virtual memory", field(23)?),
        (
            "open_fds",
            "gauge",
            "Open descriptors",
            std::fs::read_dir("/proc/self/fd").ok()?.count() as f64,
        ),
        (
            "max_fds",
            "gauge",
            "The limit on descriptors",
            getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) as f64,
        ),
        (
            "start_time_seconds",
            "gauge",
            "When it started",
            (SystemClock.now().get() as f64 / 1000.0 - age).round(),
        ),
    ];
    let lines = metrics.map(|(name, kind, help, value)| {
        format!(
            "# HELP process_{name} {help}.\n# TYPE process_{name} {kind}\nprocess_{name} {value}\n"
        )
    });
    Some(lines.concat())
}
