use super::*;

#[test]
fn a_time_that_is_not_read_is_reported_once_with_a_format_that_reads_it() {
    for (line, expected) in [
        ("01/02/2026 09:30:05 until 2027-06-30 00:00:00", "02-01T09:30:05"),
        ("[app] 01.02.2026 09:30:05,250 up", "02-01T09:30:05.250"),
        ("1/2/2026 4:30:05 PM PST up", "02-02T00:30:05"),
        ("26/01/15 09:30:05 INFO up", "01-15T09:30:05"),
        ("260115 093005 71 INFO up", "01-15T09:30:05"),
        ("260115  9:30:05 [Note] up", "01-15T09:30:05"),
        ("02-01 09:30:05.250 71 I up", "02-01T09:30:05.250"),
        ("15 Jan 26 09:30:05 up", "01-15T09:30:05"),
        ("15_01_2026 09h30m05s up", "01-15T09:30:05"),
        ("15012026093005 up", "01-15T09:30:05"),
        (r#"{"time":"01/02/2026 09:30:05"}"#, "02-01T09:30:05"),
        ("(pool): 26.01.15 09:30:05 up", "01-15T09:30:05"),
        ("INFO it ran at Mon Jan 15 10:30:05 CET 2024", "2024-01-15T09:30:05"),
        ("1100000000 up", "2004-11-09T11:33:20"),
    ] {
        let found = dated("auto", "UTC", &[line; 3].join("\n"));
        assert_eq!(times(&found), ["-"; 3], "{line}");
        let [advice] = &found.advice[..] else { panic!("{line}: {:?}", found.advice) };
        assert!(advice.contains(line), "{advice}");
        let format =
            advice.split("try --timestamp '").nth(1).and_then(|rest| rest.split('\'').next());
        assert_eq!(times(&dated(format.expect(advice), "UTC", line)), [expected], "{advice}");
    }
}

#[test]
fn a_log_without_times_of_its_own_is_reported() {
    for log in [
        "no time",
        "09:30:05 INFO renewed 2020-01-01 00:00:00",
        "INFO restored the backup of 2020-01-01 00:00:00",
        "valid until 2020-01-01 00:00:00",
        "a backup was taken at 2020-01-01 00:00:00\nup",
        "up\nrenewed 2020-01-01 00:00:00",
        "wrote backup-2020-01-01T00:00:00.tar",
        "[a] 2026-01-15 09:30:05 up\n[a] 2026-01-15 09:30:06 rows:\n2020-01-01 00:00:00,7",
        "2026-02-30 09:30:05 up",
        "2026-01-15 10.20.30.40 connected",
        r#"{"time":12}"#,
        "Jan 15 09:30:05 up\nFoo 15 09:30:06 an unknown month",
        "2026-01-15 09:30:05 up\n2026-01-15 25:30:06 no such hour",
        "2026-01-15 09:30:05 up\n09:30:06 no date",
        &format!("2026-01-15 09:30:05 up{}", "\nthe job ran at 2026-01-15 09:31:00".repeat(5)),
    ] {
        assert_eq!(dated("auto", "UTC", log).advice.len(), 1, "{log}");
    }
    assert_eq!(dated("read", "UTC", "no time").advice, [""; 0]);
}

#[test]
fn advice_quotes_nothing_that_is_redacted_or_dropped() {
    let configure = |settings: &mut SourceSettings| {
        (settings.timestamp, settings.multiline) = ("auto".into(), Some("auto".into()));
        (settings.redact, settings.drop) = (vec!["hunter2".into()], vec!["private".into()]);
    };
    let advice =
        outcome(configure, "01/02/2026 09:30:05 a\n  private\n01/02/2026 09:30:06 hunter2").advice;
    assert!(matches!(&advice[..], [only] if only.contains("09:30:06 [REDACTED]")), "{advice:?}");
}

#[test]
fn an_explicit_format_reads_only_its_own_form_and_reports_another() {
    let found = dated("%d/%m/%Y %H:%M:%S", "+01:00", "[app] 01/02/2026\u{a0}10:30:05 up\nmore");
    assert_eq!((times(&found), found.advice.len()), (vec!["02-01T09:30:05".into(); 2], 0));
    let found = dated("%d/%m/%Y %H:%M:%S", "UTC", "01/02/2026 09:30:05\n2026-03-01 00:00:00");
    assert_eq!((times(&found), found.advice.len()), (vec!["02-01T09:30:05".into(); 2], 1));
    assert_eq!(
        times(&dated("%F %T %Q", "UTC", "2026-01-15 18:30:05 Asia/Tokyo")),
        ["01-15T09:30:05"]
    );
    for format in ["Auto", "%H:%M:%S", "%Q%"] {
        assert!(super::super::Timestamps::new(format, None).is_err(), "{format}");
    }
}
