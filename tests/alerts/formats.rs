//! Log text in a notification is never interpreted as markup, whatever it contains.

use super::*;

const AWKWARD: &[u8] =
    b"\"a\\\" it's \x1b[2J\x07\x00\xff\xe2\x80\xae <!channel> <@U1> ```*b* &amp;";
const SHOWN: &str = r#""a\" it's \x1b[2J\x07\x00\xff\u{202e} <!channel> <@U1> ```*b* &amp;"#;

fn notification(format: &str) -> Value {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("odd", &format!("format = '{format}'"))).serve();
    server.ingest("label=host=%3C!here%3E%1B", [AWKWARD, b"\n"].concat());
    let [notification] = webhook.wait_for();
    assert!(!server.process.log().contains("<!channel>"));
    notification
}

#[test]
fn plain_json_spells_out_control_codes_and_keeps_quotes() {
    let fired = notification("json");
    assert_eq!(sample_texts(&fired), [SHOWN]);
    let source = fired["samples"][0]["source"].as_str().unwrap();
    assert!(source.contains(r"<!here>\x1b"), "{source}");
}

#[test]
fn slack_gets_log_text_only_where_it_reads_no_markup() {
    let fired = notification("slack");
    assert_eq!(fired["text"], "odd is firing: 1 match in 5m");
    let text_of_block = |block: &Value| {
        let leaf = &block["elements"][0]["elements"][0];
        assert_eq!([&block["type"], &leaf["type"]], ["rich_text", "text"]);
        leaf["text"].as_str().unwrap().to_owned()
    };
    let texts: Vec<_> = fired["blocks"].as_array().unwrap().iter().map(text_of_block).collect();
    let [summary, samples, command, footer] = &texts[..] else { panic!("{texts:?}") };
    assert_eq!(fired["text"], **summary);
    assert!(samples.ends_with(SHOWN) && command.starts_with("oklog query --from "), "{texts:?}");
    assert_eq!(footer, "key=oklog/odd");
}

#[test]
fn alertmanager_gets_log_text_in_no_label() {
    let fired = &notification("alertmanager")[0];
    assert_eq!(fired["labels"], json!({"alertname": "odd", "oklog_key": "oklog/odd"}));
    assert!(fired["annotations"]["description"].as_str().unwrap().ends_with(SHOWN), "{fired}");
    assert!(time_of(&fired["endsAt"]) > time_of(&fired["startsAt"]));
}

#[test]
fn the_longest_lines_are_cut_to_fit_in_slack() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("long", "format = 'slack'\nthreshold = 6")).serve();
    let line = "é\x01".repeat(100_000) + "\n";
    server.ingest(&format!("label=host={}", "h".repeat(200)), line.repeat(6));
    let [fired] = webhook.wait_for();
    let samples = fired["blocks"][1]["elements"][0]["elements"][0]["text"].as_str().unwrap();
    assert_eq!(samples.lines().filter(|line| line.ends_with('…')).count(), 5);
    assert!(samples.chars().count() <= 3000);
}

#[test]
fn the_command_finds_a_pattern_that_a_shell_would_read() {
    let webhook = Webhook::start();
    let keys = r#"query = "-x 'a' \"b\" $(echo c) \u001b""#;
    let server = Config::new(&webhook.rule("quoted", keys)).serve();
    let line = "-x 'a' \"b\" $(echo c) \x1b";
    server.ingest("", format!("-x a b c\n{line}\n"));
    let [fired] = webhook.wait_for();
    assert!(!fired["command"].as_str().unwrap().contains('\x1b'));
    assert_eq!(paste(&server, &fired["command"]), [line]);
}
