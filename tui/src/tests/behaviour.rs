use std::time::Duration;

use crossterm::event::{MouseButton, MouseEventKind};
use oklog_common::alert::AlertStatus;
use oklog_common::api::{Breakdown, Gap};

use super::rig::{NOW, Rig, an_hour, record};
use crate::app::{Effect, Live, Message, Mode, Reply, Request, Slot};

fn rig(pattern: &str) -> Rig {
    Rig::new(an_hour(), pattern, 80, 24)
}

#[test]
fn typing_counts_once_after_a_pause_and_fetches_no_record() {
    let mut rig = rig("");
    rig.effects.clear();
    rig.press_only("ERROR");
    assert!(!rig.open.contains_key(&Slot::Statistics));
    rig.answer_all();
    let is_search = |effect: &&Effect| matches!(effect, Effect::Start(_, request) if !matches!(**request, Request::Wait(_)));
    let searches: Vec<_> = rig.effects.iter().filter(is_search).collect();
    assert!(
        matches!(searches[..], [Effect::Start(_, request)] if matches!(**request, Request::Statistics(..))),
        "{searches:?}"
    );
    rig.assert_shows("46 matches · 1 node · 2 segments · scanned 300.0 KiB of 5.0 MiB");
}

#[test]
fn a_reply_to_a_search_that_was_replaced_is_ignored() {
    let mut rig = rig("");
    rig.press_only("INFO");
    rig.answer(Slot::Debounce);
    let (stale, _) = rig.open[&Slot::Statistics].clone();
    rig.press("^U ERROR");
    assert!(rig.effects.contains(&Effect::Cancel(Slot::Statistics)));
    rig.send(Message::Reply(stale, Reply::Statistics(Box::default())));
    rig.assert_shows("46 matches");
}

#[test]
fn a_bad_regex_is_shown_in_place_while_the_last_good_result_stays() {
    let mut rig = rig("");
    rig.press("^R ERR.R (");
    rig.assert_shows("unclosed group");
    rig.assert_shows("46 matches");
    rig.press("Enter )");
    assert!(!rig.screen().contains("unclosed") && rig.app.view.mode == Mode::Statistics);
}

#[test]
fn the_query_bar_edits_pastes_and_recalls() {
    let mut rig = rig("");
    rig.press("bc ^A a ^E Space xy ^W");
    rig.send(Message::Paste("q\nquit".into()));
    assert_eq!(rig.app.input.value(), "abc q");
    rig.press("Up Up Up");
    assert_eq!(rig.app.input.value(), "older");
    rig.press("Down Down Enter");
    assert!(
        rig.effects.contains(&Effect::Remember("abc q".into()))
            && !rig.effects.contains(&Effect::Quit)
    );
}

#[test]
fn a_span_is_selected_by_keys_or_mouse_and_views_go_back_and_forward() {
    let mut rig = rig("");
    rig.press("ERROR Down S-Right +");
    rig.assert_shows("Jan 15 12:20 – 12:22");
    rig.press("<");
    rig.assert_shows("Jan 15 12:19 – 12:21");
    rig.press("-");
    rig.assert_shows("Jan 15 12:16 – 12:24");
    rig.press("[ [ [");
    rig.assert_shows("last 1h");
    rig.press("] u");
    rig.assert_shows("Jan 15 11:20 – 11:22 UTC");

    rig.press("[");
    rig.point(MouseEventKind::Down(MouseButton::Left), 14, 5);
    rig.point(MouseEventKind::Drag(MouseButton::Left), 39, 5);
    rig.point(MouseEventKind::Up(MouseButton::Left), 39, 5);
    rig.assert_shows("Jan 15 11:10 – 11:30");
}

#[test]
fn ranges_and_sources_are_picked_and_filters_stack() {
    let mut rig = rig("");
    rig.press("^T 12:10..12:29 Enter Down");
    rig.assert_shows("1,200 matches");
    rig.press("s shop/db Enter");
    rig.assert_shows("600 matches");
    rig.press("i level Enter x 1205 Enter");
    rig.assert_shows("stream=shop/db  +level  −1205");
    rig.assert_shows("45 matches");
    rig.press("Y");
    let expected = "oklog query --from 2026-01-15T11:10:00.000Z --to 2026-01-15T11:29:59.999Z --stream shop/db --and level --not 1205 --stats";
    assert_eq!(rig.copied(), expected);
    rig.press("X X X t soon Enter");
    rig.assert_shows("\"soon\" is not a time");
    rig.press("Esc");
    rig.assert_shows("1,200 matches");
}

#[test]
fn paging_passes_every_record_once_in_both_directions_in_bounded_memory() {
    let records = (0..9000).map(|number| {
        record(
            number,
            NOW.saturating_sub(Duration::from_millis(9000 - number / 7 * 7)),
            "web",
            format!("n {number}"),
        )
    });
    let mut rig = Rig::new(records.collect(), "n", 80, 24);
    for (key, numbers) in [("k", (0..9000).rev().collect::<Vec<_>>()), ("j", (0..9000).collect())] {
        for number in numbers {
            assert_eq!(rig.current(), format!("n {number}"));
            assert!(rig.app.pager().records.len() <= 4000);
            rig.press(key);
        }
    }
}

#[test]
fn jumps_go_to_a_time_and_to_errors_also_beyond_what_is_loaded() {
    let mut rig = rig("");
    rig.press("Enter E");
    assert!(rig.current().contains("1295"), "{}", rig.current());
    rig.press("E");
    assert!(rig.current().contains("1293"));
    rig.press("e e");
    rig.assert_shows("no further error");
    rig.press("@ 12:05 Enter");
    assert!(rig.current().contains("/items/300 "), "{}", rig.current());
    rig.press("g");
    assert!(rig.current().contains("/items/0 "));
}

#[test]
fn context_shows_the_same_source_unfiltered_and_returns_to_the_same_record() {
    let mut rig = rig("ERROR");
    rig.press("g c k");
    assert_eq!(rig.current(), "WARN pool shrunk to 5");
    assert!(!rig.screen().contains("GET"));
    rig.press("Esc y");
    assert!(rig.copied().contains(r#""waited_ms":1205}"#));
}

#[test]
fn a_filter_keeps_the_cursors_place() {
    let mut rig = rig("INFO");
    rig.press("@ 12:05 Enter x items/4 Enter");
    assert!(rig.current().contains("/items/300 "));
    rig.press("X");
    assert!(rig.current().contains("/items/300 "));
}

#[test]
fn one_key_in_the_details_searches_for_the_trace() {
    let mut rig = rig("ERROR");
    rig.press("Enter Enter");
    rig.assert_shows("2 matches");
    rig.assert_shows("GET /items/1294");
    rig.press("[");
    assert!(rig.app.input.value() == "ERROR" && rig.current().contains("1295"));
}

#[test]
fn following_pauses_on_scrolling_up_and_counts_what_waits() {
    let mut rig = rig("INFO");
    rig.press("f");
    rig.answer(Slot::Tail);
    let arrive = |rig: &mut Rig, number, count| {
        let late = record(
            number,
            NOW.saturating_sub(Duration::from_secs(30)),
            "web",
            format!("INFO live {number}"),
        );
        rig.reply(Slot::Tail, Reply::Live(Live::Arrived { records: vec![late], count }));
    };
    arrive(&mut rig, 9001, 1);
    assert_eq!(rig.current(), "INFO live 9001");
    rig.press("k");
    let before = rig.current();
    arrive(&mut rig, 9002, 1200);
    rig.assert_shows("PAUSED, 1,200 waiting");
    assert_eq!(rig.current(), before);
    rig.press("G");
    rig.reply(Slot::Tail, Reply::Live(Live::Gap(Gap { reason: "a node is missing".to_owned() })));
    rig.assert_shows("FOLLOWING");
    rig.assert_shows("passed unseen: a node is missing");
    rig.press("f");
    assert!(!rig.open.contains_key(&Slot::Tail));
}

#[test]
fn a_long_search_fills_in_and_esc_cancels_it() {
    let mut rig = rig("");
    rig.press_only("ERROR Down");
    let mut so_far = rig.statistics(&rig.app.query, Breakdown::default());
    so_far.progress = Some(0.4);
    rig.reply(Slot::Statistics, Reply::Progress(Box::new(so_far)));
    rig.assert_shows("46 matches or more");
    rig.assert_shows("searching 40%");
    rig.press_only("Esc");
    assert!(!rig.open.contains_key(&Slot::Statistics));
    rig.assert_shows("Cancelled");
}

#[test]
fn a_dead_server_or_a_partial_answer_is_a_banner_that_a_retry_clears() {
    let mut rig = rig("ERROR");
    rig.failure = Some("no oklog server answered".into());
    rig.press("r");
    rig.assert_shows("r retries. no oklog server answered");
    rig.assert_shows("timeout");
    rig.failure = None;
    rig.answer(Slot::Refresh);
    rig.answer_all();
    assert!(rig.app.banner.is_none());

    rig.press_only("r");
    let mut partial = rig.statistics(&rig.app.query, Breakdown::default());
    (partial.summary.complete, partial.summary.problems) =
        (false, vec!["a block is damaged".into()]);
    rig.reply(Slot::Statistics, Reply::Statistics(Box::new(partial)));
    rig.assert_shows("Partial answer: a block is damaged");
}

#[test]
fn an_empty_range_says_where_the_data_is() {
    let old = record(1, NOW.saturating_sub(Duration::from_secs(7200)), "web", "old");
    Rig::new(vec![old], "", 80, 24).assert_shows("Stored: 2026-01-15 11:00:00 to");
}

#[test]
fn a_lines_own_timestamp_is_folded_into_the_time_column_and_any_other_stays() {
    let time = NOW.saturating_sub(Duration::from_secs(90));
    let texts = [
        "2026-01-15T11:58:30.1Z x own",
        "Jan 15 17:28:30 x own in India",
        "2026-01-15 09:00:00 x other",
    ];
    let rig = Rig::new(
        (0..).zip(texts).map(|(number, text)| record(number, time, "web", text)).collect(),
        "x",
        80,
        24,
    );
    for shown in
        ["12:58:30 x own\n", "12:58:30 x own in India", "12:58:30 2026-01-15 09:00:00 x other"]
    {
        rig.assert_shows(shown);
    }
}

#[test]
fn firing_alerts_show_newest_first_outlast_a_failure_and_go_when_they_recover() {
    let alert = |name: &str, minutes: Option<u64>| {
        let mut alert = AlertStatus::new(name.parse().unwrap(), String::new());
        alert.firing_since = minutes.map(|ago| NOW.saturating_sub(Duration::from_secs(60 * ago)));
        alert
    };
    let mut rig = rig("");
    let alerts = vec![alert("disk", Some(1440)), alert("calm", None), alert("errors", Some(5))];
    for reply in [Reply::Alerts(alerts), Reply::Waited, Reply::Failed("down".into())] {
        rig.reply(Slot::Alerts, reply);
        rig.assert_shows("2 FIRING   errors since 12:55  disk since Jan 14 13:00");
    }
    rig.answer(Slot::Alerts);
    rig.answer(Slot::Alerts);
    assert!(!rig.screen().contains("FIRING"));
}
