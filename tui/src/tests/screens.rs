use std::time::Duration;

use crossterm::event::{MouseButton, MouseEventKind};
use ratatui::layout::Size;
use ratatui::style::Color;

use super::rig::{NOW, Rig, an_hour, record};
use crate::app::Message;

/// Review changes with `cargo insta review`, or accept them with `INSTA_UPDATE=always`.
#[test]
fn each_screen_looks_as_it_did() {
    for (width, height) in [(80, 24), (200, 50)] {
        let mut rig = Rig::new(an_hour(), "", width, height);
        let steps = [
            ("statistics", "ERROR Down"),
            ("records", "Enter"),
            ("details", "Enter"),
            ("context", "c"),
            ("sources", "Esc s"),
            ("range", "Esc t"),
            ("help", "Esc ?"),
        ];
        for (name, keys) in steps {
            rig.press(keys);
            insta::assert_snapshot!(format!("{name}_{width}x{height}"), rig.screen());
        }
    }
}

fn awkward_records() -> Vec<oklog_common::record::Record> {
    let texts: [Vec<u8>; 5] = [
        b"x \x1b[2A\x1b]0;title\x07\r\xff end".into(),
        "x 日本語のログ 👩‍🔬 5µs\tneedle 日本語のログ日本語のログ".into(),
        "x one\n\ttwo needle\n\tthree".into(),
        [b"x ", &b"0123456789".repeat(104_857)[..], b"end"].concat(),
        "x last".into(),
    ];
    (0..)
        .zip(texts)
        .map(|(number, text)| {
            record(number, NOW.saturating_sub(Duration::from_secs(9 - number)), "web", text)
        })
        .collect()
}

#[test]
fn control_codes_wide_characters_and_huge_records_lay_out_at_41_columns() {
    let mut rig = Rig::new(awkward_records(), "x", 41, 16);
    insta::assert_snapshot!("awkward_clipped", rig.screen());
    rig.press("l");
    insta::assert_snapshot!("awkward_scrolled", rig.screen());
    rig.press("w g");
    insta::assert_snapshot!("awkward_wrapped", rig.screen());
    rig.press("G k Enter G");
    rig.assert_shows("89end");
}

#[test]
fn a_highlight_covers_just_the_match_after_wide_characters() {
    let rig = Rig::new(awkward_records(), "needle", 100, 16);
    let buffer = rig.buffer();
    let highlighted: String = buffer
        .content
        .iter()
        .filter(|cell| cell.bg == Color::LightYellow)
        .map(|cell| cell.symbol())
        .collect();
    // The second match is on a line that is folded away, so its sign stands in.
    assert_eq!(highlighted, "needle ↵+2");
}

#[test]
fn no_colour_means_none() {
    let mut rig = Rig::new(an_hour(), "ERROR", 80, 24);
    for keys in ["j", "Enter", "Esc Tab", "?"] {
        rig.press(keys);
        let terminal = rig.terminal(false);
        assert!(
            terminal
                .backend()
                .buffer()
                .content
                .iter()
                .all(|cell| (cell.fg, cell.bg) == (Color::Reset, Color::Reset))
        );
    }
}

#[test]
fn any_keys_at_any_size_neither_panic_nor_let_a_control_code_out() {
    let keys = "Enter Esc Esc Tab Up Down Left Right S-Right PageUp PageDown Backspace Space ^R ^S ^T ^U ^D / ? ( [ ] + - < > @ a c e E f g G i l r s t u w x X y Y 1m 日";
    let keys: Vec<_> = keys.split(' ').collect();
    let mouse = [
        MouseEventKind::Down(MouseButton::Left),
        MouseEventKind::Drag(MouseButton::Left),
        MouseEventKind::Up(MouseButton::Left),
        MouseEventKind::ScrollUp,
    ];
    let mut records = [an_hour().into_iter().step_by(31).collect(), awkward_records()].concat();
    records.iter_mut().for_each(|record| record.text.truncate(3000));
    records.sort_by_key(|record| record.id);
    for seed in 0..24 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(records.clone(), "", 1, 1);
        for _ in 0..150 {
            match rng.u8(..12) {
                0 => rig.send(Message::Resize(Size::new(
                    rng.u16(..160) >> rng.u8(..6),
                    rng.u16(..40) >> rng.u8(..4),
                ))),
                1 => rig.point(rng.choice(mouse).unwrap(), rng.u16(..40), rng.u16(..12)),
                2 => rig.press_only(rng.choice(&keys).unwrap()),
                3 => rig.send(Message::Paste("\x1b[2J\u{9b}".into())),
                _ => rig.press(rng.choice(&keys).unwrap()),
            }
            assert!(!rig.screen().contains(|c: char| c.is_control() && c != '\n'), "seed {seed}");
        }
    }
}
