//! Metrics as text, in Prometheus's own format, which every scraper and `promtool` read.

use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The library writes OpenMetrics, which describes a counter under its name without `_total`.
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
    text
}
