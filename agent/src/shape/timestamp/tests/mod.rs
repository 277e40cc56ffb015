mod advice;
mod lookalikes;

use crate::settings::SourceSettings;
use crate::shape::tests::{Outcome, outcome};

fn dated(format: &str, zone: &str, input: &str) -> Outcome {
    let configure = |settings: &mut SourceSettings| {
        (settings.timestamp, settings.timezone) = (format.into(), Some(zone.into()));
    };
    outcome(configure, input)
}

/// Returns the times of the records, without the year if that is 2026, and `-` for no time.
fn times(outcome: &Outcome) -> Vec<String> {
    let short = |time: String| {
        time.trim_start_matches("2026-").trim_end_matches('Z').trim_end_matches(".000").to_owned()
    };
    outcome
        .times
        .iter()
        .map(|time| time.map_or("-".into(), |time| short(time.to_string())))
        .collect()
}

/// Checks each line by itself, also in colour and with no-break spaces.
#[track_caller]
fn assert_each(lines: &str, expected: &str) {
    let mut wrong = Vec::new();
    for line in lines.lines().map(str::trim_start).filter(|line| !line.is_empty()) {
        let line = line.replace("\\t", "\t");
        let coloured = format!("\x1b[2m{}", line.replace(':', "\x1b[0m:"));
        for line in [line.replace(' ', "\u{a0}"), coloured, line] {
            let found = dated("auto", "+01:00", &line);
            if times(&found) != [expected] || !found.advice.is_empty() {
                wrong.push(format!("{line:?}: {:?} {:?}", times(&found), found.advice));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Checks a log whose lines each start with the time that they should get, and a `|`.
#[track_caller]
fn assert_log(zone: &str, log: &str) {
    let lines = log.lines().filter_map(|line| line.split_once("| "));
    let (expected, lines): (Vec<_>, Vec<_>) = lines.map(|(time, line)| (time.trim(), line)).unzip();
    let found = dated("auto", zone, &lines.join("\n"));
    assert_eq!(times(&found), expected);
    assert_eq!(found.advice, [""; 0]);
}

#[test]
fn dates_and_clocks_are_read_in_every_common_form() {
    let with_fraction = r#"
        2026-01-15T09:30:05.250Z up
        2026-01-15T11:30:05.250123456+02:00 up
        2026-01-15 10:30:05,250 - INFO
        2026-01-15 10:30:05:250 up
        2026-01-15\t10:30:05.250\tup
        2026-01-15,10:30:05.250,up
        [2026-01-15][10:30:05.250] up
        [2026-01-15 04:30:05.250 -0500] up
        2026/01/15 10:30:05.25 [error]
        2026/1/15 10:30:05.25 up
        2026.01.15 10:30:05.250 up
        2026-01-15-10.30.05.250000 up
        2026-01-15-11.30.05.250000+02 up
        2026-Jan-15 10:30:05.250 up
        2026 Jan 15 10:30:05.250 switch up
        2026 Jan 15 Thu 10:30:05.250 up
        2026-015T10:30:05.250 up
        2026年1月15日 10:30:05.250 up
        20260115T093005.250Z up
        20260115 10:30:05.250 - INFO
        20260115-10:30:05:250|step
        20260115103005250 up
        4711:20260115:103005.250 up
        [71:71:0115/103005.250:INFO:a.cc(7)] up
        2026-01-15 10:30:05,250 -1234 rows
        2026-01-15 10:30:05,250 -10.5 degrees
        2026-01-15 10:30:05.250 GET /index
        Jan 15 10:30:05.250 host sshd[1]: last login 2020-01-01 00:00:00
        Jan 15 10:30:05.250 2001:db8::1 up
        Jan 15 10:30:05.250 2048 bytes
        Jan-15 10:30:05.250 [main] up
        *Jan 15 09:30:05.250 UTC: %LINK-3-UPDOWN
        janv. 15 10:30:05.250 host up
        Jan 15 2026 10:30:05.250 up
        January 15th, 2026 at 10:30:05.250 up
        [Thu Jan 15 10:30:05.250000 2026] [core:notice]
        (Thu Jan 15 10:30:05:250000 2026) [be] up
        1:M 15 Jan 2026 10:30:05.250 * Ready
        [77] 15 Jan 10:30:05.250 # up
        15-Jan-2026 10:30:05.250 INFO [main]
        15-JAN-26 10.30.05,250 up
        [15Jan2026 10:30:05.250] up
        15.01.2026 10:30:05.250 up
        1/15/2026 10:30:05.250 AM up
        01/15/26 10:30:05.250 up
        01-15 10:30:05.250  812  812 I up
        10:30:05.250 2026-01-15 up
        09:30:05.250 UTC Thu Jan 15 2026 up
        I0115 10:30:05.250000    1 main.go:7] up
        I260115 10:30:05.250000 1 main.go:7 up
        =INFO REPORT==== 15-Jan-2026::10:30:05.250000 ===
        E20260115 10:30:05.250000 1 main.cc:7] up
        1768469405.250    12 10.0.0.1 TCP_MISS/200
        1768469405250 up
        1.76846940525e+09\tINFO\tup
        4711 1768469405.250000 execve("/bin/ls")
        type=LOGIN msg=audit(1768469405.250:7): up
        @400000006968b3a70ee6b280 up"#;
    assert_each(with_fraction, "01-15T09:30:05.250");
    let without = "
        [1768469405] SERVICE ALERT: up
        1768469405: up
        #+1768469405
        Start-Date: 2026-01-15  10:30:05
        # Time: 2026-01-15T09:30:05Z
        Thu, 15 Jan 2026 09:30:05 GMT up
        Thu, 15 Jan 26 09:30:05 GMT up
        2026-01-15_10-30-05 up
        1234567890 2026-01-15 10:30:05 an ID comes first
        00:00:07 2026-01-15 10:30:05 the elapsed time comes first";
    assert_each(without, "01-15T09:30:05");
    assert_each("2026-01-15 10:30 up\n15 Jan 2026 10:30am up", "01-15T09:30:00");
}

#[test]
fn a_twelve_hour_clock_is_read() {
    assert_each(
        "Jan 15, 2026 1:30:05 PM a.B run\n2026-01-15 01:30:05pm up\n2026-01-15 1:30:05 p.m. up",
        "01-15T12:30:05",
    );
    assert_each("2026-01-15 12:30:05 AM up\n1/15/2026 12:30:05\u{202f}AM up", "01-14T23:30:05");
    assert_each("2026-01-15 12:30:05 PM up", "01-15T11:30:05");
    let in_other_languages = "
        ene 15, 2026 9:30:05 P. M. a.B run
        15/01/2026 9:30:05 p. m. up
        15.01.2026 9:30:05 nachm. up
        15/1/2026 9:30:05 μ.μ. up
        2026/1/15 下午9:30:05 up
        2026/01/15 午後 09:30:05 up
        2026年1月15日 下午9:30:05 up
        2026-01-15 오후 9:30:05 up
        2026. 1. 15. 오후 9:30:05 up
        2026년 1월 15일 오후 9:30:05 up
        1月 15, 2026 9:30:05 下午 a.B run
        2026-01-15 3:30:05 PM-05:00 up";
    assert_each(in_other_languages, "01-15T20:30:05");
    assert_each("2026/1/15 上午12:30:05 up", "01-14T23:30:05");
}

#[test]
fn a_written_zone_is_obeyed() {
    let lines = "
        2026-01-15 09:30:05 UTC [1] LOG
        2026-01-15 01:30:05 PST [1] LOG
        2026-01-15 20:00:05 ACDT up
        2026-01-15 06:30:05 -03 [1] LOG
        2026-01-15 15:00:05 +5:30 up
        2026-01-15 12:30:05 GMT+03:00 up
        2026-01-15 09:30:05 +0000 UTC m=+0.1 up
        2026-01-15 18:30:05 (JST) up
        2026-01-15 01:30:05 Pacific Standard Time up
        2026-01-15 14:30:05 YEKT up
        2026-01-15 04:30:05 EST5EDT up
        2026-01-15 12:30:05 UTC+3 up
        2026-01-15 12:30:05 UTC +03:00 up
        2026-01-15\\t18:30:05\\tJST\\tup
        2026-01-15T09:30:05UTC up
        Jan 15, 2026 06:30:05 PM JST up
        Thu Jan 15 2026 04:30:05 GMT-0500 (Eastern Standard Time) up
        [15-Jan-2026 06:30:05 America/Argentina/Buenos_Aires] up
        2026-01-15-11.30.05.000000+120 I1E5 LEVEL: Info
        2026-01-15-04.30.05.000000-300 I1E5 LEVEL: Info
        [15/Jan/2026:04:30:05 --0500] up
        2026-01-15 11:30:05 [+0200] up
        2026-01-15 04:30:05 (-05:00) up
        2026-01-15T11:30:05+2 up
        2026-01-15 09:30:05 UTC-6a4f.1b-LOG: up
        2026-01-15 18:30:05 JST-INFO-up
        2026-01-15 09:30:05 GMT Standard Time up
        2026-01-15 06:30:05 E. South America Standard Time up
        2026-01-15 20:30:05 AUS Eastern Daylight Time up
        2026-01-15T18:30:05[Asia/Tokyo] up";
    assert_each(lines, "01-15T09:30:05");
}

#[test]
fn a_zone_with_several_meanings_follows_the_logs_own_or_is_reported() {
    for (line, zone, expected, warns) in [
        ("2026-01-15 17:30:05 CST up", "Asia/Shanghai", "01-15T09:30:05", false),
        ("2026-01-15 17:30:05 CST up", "+08:00", "01-15T09:30:05", false),
        ("2026-01-15 03:30:05 CST up", "UTC", "01-15T09:30:05", true),
        ("2026-01-15 17:30:05 PST up", "Asia/Manila", "01-15T09:30:05", false),
        ("2026-07-15 10:30:05 IST up", "Europe/Dublin", "07-15T09:30:05", false),
        ("2026-01-15 06:30:05 GMT+3 up", "Etc/GMT+3", "01-15T09:30:05", false),
        ("2026-01-15 12:30:05 GMT+3 up", "Europe/Istanbul", "01-15T09:30:05", false),
        ("2026-01-15 12:30:05 GMT+3 up", "UTC", "01-15T09:30:05", true),
    ] {
        let found = dated("auto", zone, line);
        assert_eq!(
            (times(&found), found.advice.len()),
            (vec![expected.into()], warns.into()),
            "{line} in {zone}"
        );
    }
    let unknown =
        outcome(|settings| settings.timestamp = "auto".into(), "Mon Jan 15 09:30:05 XYZT 2024 up");
    assert!(times(&unknown)[0].starts_with("2024") && unknown.advice[0].contains("--timezone"));
}

#[test]
fn a_year_after_the_clock_is_obeyed() {
    let lines = "
        Mon Jan 15 10:30:05 2024: up
        Mon Jan 15 01:30:05 PST 2024 up
        Mon Jan 15 09:30:05 +0000 2024 up
        Mon Jan 15 11:30:05 2024 +0200 up
        Mon Jan 15 06:30:05 -03 2024\\tup
        Mon Jan 15 09:30:05 AM UTC 2024 up
        Mon 15 Jan 09:30:05 GMT 2024 up
        Jan 15 10:30:05 2024 host up
        - 1705311005 2024.01.15 n1 Jan 15 01:30:05 n1 up";
    assert_each(lines, "2024-01-15T09:30:05");
}

#[test]
fn a_time_is_found_after_a_header_and_in_a_field() {
    let lines = r#"
        INFO [main] 2026-01-15 10:30:05.250 up
        I, [2026-01-15T10:30:05.250000 #7]  INFO -- : up
        <34>1 2026-01-15T09:30:05.25Z host app
        <13>Jan 15 10:30:05.250 host app: time=1500000000
        2001:db8::10:20:30 - - [15/Jan/2026:09:30:05.250 +0000] "GET /"
        10.0.0.1 - alice [15/Jan/2026:09:30:05.250 +0000] "GET /"
        shop: 2026/01/15 10:30:05.250 up
        host shop 2026-01-15 10:30:05.250 INFO up
        ALERT 1768469405 n1 2026-01-15-01.30.05.250000 up
        10:30:05 web.1 | 2026-01-15T09:30:05.250Z up
        next-app 2026-01-15 10:30:05.250 INFO up
        web | 2026-01-15 10:30:05.250 up
        https 2026-01-15T09:30:05.250000Z app/lb 10.0.0.1:80
        app.log:2026-01-15 10:30:05.250 up
        api.log.1.2026-01-15_13:00:00 2026-01-15 10:30:05.250 up
        /logs/2020-01-01T00:00:00/app.log 2026-01-15 10:30:05.250 up
        {"msg":"since 2020-01-01 00:00:00","time":"2026-01-15T09:30:05.25Z"}
        {"date":"2020-01-01 00:00:00","order":{"time":1500000000},"time":1768469405250}
        { "ts": 1768469405.25, "msg": "up" }
        {"@timestamp":"1768469405250000000"}
        {"t":{"$date":"2026-01-15T09:30:05.250+00:00"}}
        {"timestamp":{"seconds":1768469405,"nanos":250000000}}
        {"datetime":{"date":"2026-01-15 18:30:05.250000","timezone":"Asia\/Tokyo"}}
        {"time_local":"15\/Jan\/2026:09:30:05.250 +0000"}
        {"expires_at":"2020-01-01T00:00:00Z","EdgeStartTimestamp":1768469405250000000}
        {"record":{"time":{"repr":"2026-01-15 09:30:05.250000+00:00","timestamp":1768469405.25}}}
        api-1  | {"level":30,"time":1768469405250}
        app: {"time":1768469405250}
        level=info due="2020-01-01 00:00:00" ts=2026-01-15T09:30:05.25Z
        level=info msg="from 2020-01-01 00:00:00" ts=1768469405250000
        time="2026-01-15 10:30:05.25" level=info
        time=2026-01-15 10:30:05.25 level=info
        date=2026-01-15 time=04:30:05.250 tz="-0500" action=accept
        web-1 | level=info ts=1768469405.25
        INFO request for user 7 time=2026-01-15T09:30:05.25Z"#;
    assert_each(lines, "01-15T09:30:05.250");
}

#[test]
fn a_date_in_a_message_is_not_taken() {
    assert_log(
        "UTC",
        r#"
        01-15T09:30:05 | 2026-01-15 09:30:05 ERROR licence valid until 2027-06-30 00:00:00
        01-15T09:30:05 | Caused by: it expired at 2020-01-01 00:00:00
        01-15T09:30:05 | Date: Thu, 15 Jan 2026 09:30:01 GMT
        01-15T09:30:05 | renewed 2020-01-01 00:00:00
        01-15T09:30:05 | WHERE created > '2026-01-15 09:31:00'
        01-15T09:30:05 | | 7 | 2020-01-01 00:00:00 |
        01-15T09:30:05 |   2020-01-01 00:00:00 indented
        01-15T09:30:05 | payload: {"time":"2020-01-01T00:00:00Z"}
        01-15T09:30:05 | took 00:00:07
        01-15T09:30:05 | 1500000000 rows
        01-15T09:30:05 | link 00:11:22:33:44:55 fe80::10:20:30
        01-15T09:30:06 | 2026-01-15 09:30:06 INFO next"#,
    );
    assert_log(
        "UTC",
        r#"
        01-15T09:30:05 | {"time":"2026-01-15T09:30:05Z"}
        01-15T09:30:06 | {"timestamp":"2020-01-01T00:00:00Z","time":"2026-01-15T09:30:06Z"}
        01-15T09:30:06 | {"date":"2020-01-01T00:00:00Z","created_at":"2026-01-15T09:31:00Z"}
        01-15T09:30:06 | {"user":{"time":"2020-01-01T00:00:00Z"}}"#,
    );
    assert_log(
        "UTC",
        "
        01-15T09:30:05 | [main] 2026-01-15 09:30:05 up
        01-15T09:30:06 | [2020-01-01T00:00:00] 2026-01-15 09:30:06 a job that is named by a date",
    );
}

#[test]
fn another_form_or_a_header_does_not_cost_a_line_its_time() {
    assert_log(
        "UTC",
        r#"
        -              | # a header
        11-30T00:00:00 | Log file created at: 2026/11/30 00:00:00
        01-15T09:30:01 | INFO [main] 2026-01-15 09:30:01 up
        01-15T09:30:02 | Jan 15 09:30:02 host up
        01-15T09:30:03 | 10.0.0.1 - - [15/Jan/2026:09:30:03 +0000] "GET /"
        01-15T09:30:04 | 1:M 15 Jan 2026 09:30:04 up
        01-15T09:30:05 | {"ts":1768469405}
        01-15T09:30:06 | worker 2026-01-15 09:30:06 up
        01-15T09:30:07 | shop: 2026/01/15 09:30:07 up
        01-15T09:30:07 |  WARN 2026-01-15 09:30:07 up
        01-15T09:30:08 | [1768469408] up"#,
    );
    assert_log(
        "UTC",
        r#"
        01-15T09:30:01 | Started GET "/" for 10.0.0.1 at 2026-01-15 09:30:01 +0000
        01-15T09:30:01 | Rendered the page of 2020-01-01 00:00:00
        01-15T09:30:02 | Started POST "/cart" for 10.0.0.2 at 2026-01-15 09:30:02 +0000"#,
    );
}

#[test]
fn a_missing_year_follows_a_written_one_or_is_the_latest_that_is_past() {
    assert_each("Dec 31 23:00:00 h", "2025-12-31T22:00:00");
    assert_each("Dec  1 12:00:00 h", "12-01T11:00:00");
    assert_each("Feb 29 12:00:00 h", "2024-02-29T11:00:00");
    assert_log(
        "UTC",
        "
        2021-12-30T09:30:05 | Log file created at: 2021/12/30 09:30:05
        2021-12-31T09:30:05 | I1231 09:30:05.000000 1 a.cc:7] up
        2022-01-01T09:30:05 | I0101 09:30:05.000000 1 a.cc:7] up",
    );
}

#[test]
fn the_order_of_day_and_month_is_learnt_from_a_date_that_shows_it() {
    assert_log(
        "UTC",
        "01-31T09:30:05 | 31/01/2026 09:30:05 a\n02-01T09:30:05 | 01/02/2026 09:30:05 b",
    );
    assert_log(
        "UTC",
        "01-31T09:30:05 | 01/31/2026 09:30:05 a\n02-01T09:30:05 | 02/01/2026 09:30:05 b",
    );
}

#[test]
fn the_hour_that_daylight_saving_repeats_goes_by_the_order_of_lines() {
    assert_log(
        "Europe/Berlin",
        "
        10-25T00:10:00 | 2026-10-25 02:10:00 summer
        10-25T00:55:00 | 2026-10-25 02:55:00 summer, though the winter's is no nearer
        10-25T00:54:58 | 2026-10-25 02:54:58 from a slower thread
        10-25T01:50:00 | 2026-10-25 02:50:00 winter
        10-25T01:58:00 | 2026-10-25 02:58:00 winter
        10-25T00:20:00 | 2026-10-25 02:20:00 CEST",
    );
}

/// The model is jiff's formatter: what it writes must be read back.
#[test]
fn any_instant_survives_any_form_and_zone() {
    let forms = [
        "%FT%T%.f%:z",
        "%F %k:%M:%S %z",
        "%a %b %e %T %z %Y",
        "%b %-d, %Y %-I:%M:%S %p %:z",
        "[%d/%b/%Y:%T %z]",
        "%A, %-d %B %Y %T %z",
        "%Y%m%dT%H%M%S%z",
        "%Y-%jT%T%z",
        "%s.000",
        "{\"time\":%s}",
    ];
    let zones = ["UTC", "America/St_Johns", "Asia/Kathmandu", "Pacific/Auckland"];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let zone = jiff::tz::TimeZone::get(rng.choice(zones).unwrap()).unwrap();
        let mut instant =
            || jiff::Timestamp::from_second(rng.i64(1_000_000_000..2_000_000_000)).unwrap();
        let instants: Vec<_> = (0..50).map(|_| instant()).collect();
        let lines = instants.iter().map(|instant| {
            let local = instant.to_zoned_datetime(zone.clone());
            jiff::fmt::strtime::format(rng.choice(forms).unwrap(), &local).unwrap() + " INFO"
        });
        let found = dated("auto", "+01:00", &lines.collect::<Vec<_>>().join("\n"));
        for (index, instant) in instants.into_iter().enumerate() {
            let expected = oklog_common::time::UnixMillis::from_timestamp(instant);
            assert_eq!(found.times[index], Some(expected), "{}", found.records[index]);
        }
    }
}

#[test]
fn no_line_causes_a_panic() {
    let pieces = "2026|-01|/|Jan| |10:30:05|:|.|+|I0115|ts=|{\"time\":|{|}|\"|\\|9|é|[|]|(|@|T|Z|UTC|PM|\
                  1768469405|e+09|20260115|,|\n|\t|\x1b|\u{a0}|nano|%|Thu |年|audit(|下午|月 | WEST|P. M.|--05|+060|'| Standard Time";
    let pieces: Vec<_> = pieces.split('|').collect();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut any_line =
        || (0..rng.u8(..14)).map(|_| *rng.choice(&pieces).unwrap()).collect::<String>();
    let logs = (0..3000).map(|_| [any_line(), any_line(), any_line(), any_line()].join("\n"));
    assert!(
        logs.filter(|log| dated("auto", "UTC", log).times.iter().any(Option::is_some)).count() > 0
    );
}
