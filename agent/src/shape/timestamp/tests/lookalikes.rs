//! Words that look like part of a time, and dates that look like a line's own.

use super::*;

#[test]
fn a_host_is_no_half_of_the_day_zone_or_year() {
    let hosts = "pm-01 pm.example.com pm2 pm_db pm PM-DB CET-SRV01 CET-01 EST.example.com WEST \
                 UTC-DB utc-1a utc.example.com Z-1 2019-dc 2019.example.com 2019_dc";
    for host in hosts.split(' ') {
        assert_each(&format!("Jan 15 09:30:05 {host} sshd[1]: up"), "01-15T08:30:05");
    }
    assert_each("Jan 15 09:30:05 pm cron: up", "01-15T08:30:05");
    assert_each("Jan 15 12:30:05 am-web up\n2026-01-15 12:30:05 am.web up", "01-15T11:30:05");
    assert_each(
        "Jan 15 09:30:05 PM h sshd[1]: up\nJan 15 15:30:05 EST h cron: up",
        "01-15T20:30:05",
    );
}

#[test]
fn a_messages_first_word_is_no_zone_after_lines_that_had_none() {
    assert_log(
        "UTC",
        "
        01-15T09:30:05 | 2026-01-15 09:30:05 INFO up
        01-15T09:30:06 | 2026-01-15 09:30:06 WEST gate opened
        01-15T09:30:07 | 2026-01-15 09:30:07 EST delivery in 3 days
        01-15T09:30:08 | 2026-01-15 09:30:08 PM: suspend entry
        01-15T09:30:09 | 2026-01-15 09:30:09 -1000 credits
        01-15T09:30:10 | 2026-01-15 09:30:10 +10 points
        01-15T09:30:10 | 2026-01-15 09:30:10 -12
        01-15T09:30:10 | 2026-01-15 09:30:10 EST - delivery
        01-15T09:30:11 | 2026-01-15 09:30:11 CAT scan booked
        01-15T09:30:12 | 2026-01-15 16:30:12 ICT is a zone where only that fits
        01-15T09:30:13 | 2026-01-15 09:30:13 up
        01-15T17:30:14 | 2026-01-15 09:30:14 PST [1] LOG: or where no message follows
        01-15T17:30:15 | 2026-01-15 17:30:15 up
        01-15T22:30:16 | 2026-01-15 17:30:16 -0500 or where it is no word",
    );
}

#[test]
fn a_first_word_that_the_order_of_lines_leaves_open_is_reported() {
    let found = dated("auto", "UTC", "2026-01-15 09:30:05 up\n2026-01-15 11:00:00 EST delivery");
    assert_eq!((&*times(&found)[1], found.advice.len()), ("01-15T11:00:00", 1));
    let found = dated("auto", "UTC", "Jan 15 09:30:05 up\nJan 15 09:30:06 2019 packets lost");
    assert_eq!(found.advice.len(), 1);
    let log = format!("2026-01-15 09:30:05 a header{}", "\n2026-01-15 09:30:06 EST up".repeat(4));
    let found = dated("auto", "UTC", &log);
    assert_eq!((&*times(&found)[4], found.advice.len()), ("01-15T14:30:06", 1));
}

#[test]
fn one_date_in_a_message_does_not_date_the_lines_after_it() {
    for (line, own) in [
        ("[    0.000000] Linux version 5.15 #1 SMP Tue Nov 14 13:30:08 UTC 2023 (Ubuntu)", "-"),
        ("INFO Build Time: 2023-11-14T13:30:08Z", "-"),
        ("INFO Release Date: 2023-11-14T13:30:08Z", "-"),
        ("Release Date: 2023-11-14T13:30:08Z", "2023-11-14T13:30:08"),
        ("Date: Tue, 14 Nov 2023 13:30:08 GMT", "2023-11-14T13:30:08"),
        ("*** Shop 1.2 released 2023-11-14 13:30:08 ***", "2023-11-14T13:30:08"),
        ("level=info commit_date=2023-11-14T13:30:08Z", "2023-11-14T13:30:08"),
        (r#"{"releaseDate":"2023-11-14T13:30:08Z"}"#, "2023-11-14T13:30:08"),
        ("Shop version 2 Tue Nov 14 13:30:08 UTC 2023", "2023-11-14T13:30:08"),
    ] {
        let found = dated("auto", "UTC", &[line, "up", line, "up"].join("\n"));
        assert_eq!(times(&found), [own, "-", own, "-"], "{line}");
        assert!(matches!(&found.advice[..], [only] if !only.contains("try")), "{:?}", found.advice);
    }
    assert_log("UTC", "01-15T09:30:05 | === Dump at 2026-01-15 09:30:05\n01-15T09:30:05 | ok");
    let log = "a job ran at 2026-01-15 09:30:05\nok\na job ran at 2026-01-15 09:31:05\nok";
    let found = dated("auto", "UTC", log);
    assert_eq!(times(&found), ["01-15T09:30:05", "-", "01-15T09:31:05", "01-15T09:31:05"]);
    assert_eq!(found.advice.len(), 1);
}

#[test]
fn no_format_is_offered_that_would_misdate_the_line() {
    for line in [
        "09:30:05.250 [main] INFO  Server - jetty; built: 2023-02-17T08:19:37.309Z; git: b45",
        "09:30:05 renewed 2023-02-17 08:19:37",
        "01/02/2026 下午9:30:05 up",
    ] {
        let advice = dated("auto", "UTC", line).advice;
        assert!(matches!(&advice[..], [only] if !only.contains("try")), "{advice:?}");
    }
}

#[test]
fn a_zone_that_is_spelt_out_and_unknown_is_reported() {
    let line = "2026-01-15 09:30:05 N. Central Asia Standard Time up";
    let found = outcome(|settings| settings.timestamp = "auto".into(), line);
    assert!(found.advice[0].contains("--timezone"));
}

#[test]
fn a_padded_pid_is_no_indentation() {
    for log in [
        "112345:20260115:093005.250 a\n 12345:20260115:094006.250 b\n    77:20260115:095007.250 c",
        " 12345:20260115:093005.250 a\n 12345:20260115:094006.250 b\n112345:20260115:095007.250 c",
        "1000 2026-01-15 09:30:05.250 a\n 999 2026-01-15 09:40:06.250 b\n   7 2026-01-15 09:50:07.250 c",
    ] {
        for multiline in [None, Some("auto".to_owned())] {
            let configure = |settings: &mut SourceSettings| {
                (settings.timestamp, settings.timezone) = ("auto".into(), Some("UTC".into()));
                settings.multiline = multiline;
            };
            let expected = ["01-15T09:30:05.250", "01-15T09:40:06.250", "01-15T09:50:07.250"];
            assert_eq!(times(&outcome(configure, log)), expected, "{log}");
        }
    }
}

#[test]
fn a_quoted_date_is_a_value_unless_the_log_quotes_its_times() {
    for first in
        ["2026-01-15 09:30:05 INFO insert into t values (1,", "# Time: 2026-01-15T09:30:05Z"]
    {
        for value in [
            "'2019-03-01 10:00:00', 3);",
            "('2026-01-15 10:00:00', 3),",
            "(7, '2026-01-15 10:00:00'),",
            "\"2019-03-01 10:00:00\", 3",
        ] {
            assert_log("UTC", &format!("01-15T09:30:05 | {first}\n01-15T09:30:05 | {value}"));
        }
    }
    assert_log(
        "UTC",
        r#"
        01-15T09:40:00 | #Date: 2026-01-15 09:40:00
        01-15T09:30:05 | "2026-01-15 09:30:05","up"
        01-15T09:30:06 | "2026-01-15 09:30:06","down""#,
    );
}

#[test]
fn a_nested_field_yields_to_one_at_the_top() {
    let lines = r#"
        {"object":{"creationTimestamp":"2020-01-01T00:00:00Z"},"receivedTimestamp":"2026-01-15T09:30:05Z"}
        {"object":{"time":"2020-01-01T00:00:00Z"},"created_at":"2026-01-15T09:30:05Z"}"#;
    assert_each(lines, "01-15T09:30:05");
}

#[test]
fn the_words_of_a_path_say_nothing_of_the_time() {
    assert_log(
        "UTC",
        r#"
        01-15T09:30:05 | Started GET "/next" for 10.0.0.1 at 2026-01-15 10:30:05 +0100
        01-15T09:40:05 | Started GET "/error" for 10.0.0.1 at 2026-01-15 10:40:05 +0100
        01-15T09:50:05 | Started GET "/last-seen" for ::1 at 2026-01-15 10:50:05 +0100"#,
    );
}
