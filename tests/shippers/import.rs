//! `oklog import`.

use std::collections::BTreeMap;

use oklog_common::id::{Counter, RecordId};
use oklog_common::time::UnixMillis;

use crate::support::{Host, Server, append, compare, oklog, run, wait_until};

const UUID: &str = "0c1f7d3e-5b2a-4c8d-9e6f-1a2b3c4d5e6f";

fn id(millis: u64, counter: u128) -> RecordId {
    RecordId::new(UnixMillis::new(1_530_000_000_000 + millis), Counter::new(counter))
}

#[test]
fn unsorted_overlapping_and_torn_files_come_back_in_order_once_however_often_they_are_imported() {
    let (old, mut rng, mut model) = (Host::new(), fastrand::Rng::with_seed(1), BTreeMap::new());
    let mut files = vec![String::new(); 4];
    for number in 0..20_000 {
        let (id, text) =
            (id(number / 10 + rng.u64(..300), rng.u128(..)), format!("INFO {number:0>200}"));
        (0..2).for_each(|_| files[rng.usize(..4)] += &format!("{id} {text}\n"));
        model.insert(id, text);
    }
    let (first, whole) = model.first_key_value().unwrap();
    files[0] += &format!("{first} {}", &whole[..9]);
    files[1] += &format!("short\n{} only half", id(9000, 1));
    model.insert(id(9000, 1), "only half".to_owned());
    let names = [
        format!("ingest/{UUID}.active"),
        format!("ingest/{UUID}.pending"),
        "store/a/x.flushed".into(),
        "store/y.reading".into(),
    ];
    names.iter().zip(&files).for_each(|(name, text)| old.append(name, text));
    old.append("store/z.trashed", format!("{} expired\n", id(0, 0)));
    old.append("store/empty.flushed", "");

    let expected: Vec<_> = model.iter().map(|(id, text)| format!("{id} {text}")).collect();
    let server =
        Server::with(&["ingeststore", "--store.window", "1s", "--store.settle-after", "100ms"]);
    for round in 0..2 {
        let report = run(server.command("import").arg(old.path(""))).success().stderr;
        assert!(
            report.contains("3 lines are torn") && report.contains("Imported 20001 records"),
            "{report}"
        );
        compare(&server.query(&["--ulid"]).lines(), &expected).unwrap();
        server.wait_until_stored();
        wait_until("it has settled", || server.metric("oklog_store_unsettled_segments") == 0);
        let cursor = old.path(&format!("cursor-{round}"));
        let mut read =
            run(&mut server.reader(&cursor, &["--all", "--once", "--ulid"])).success().lines();
        read.sort();
        compare(&read, &expected).unwrap();
    }
    assert_eq!(server.count(), expected.len());
    names.iter().zip(&files).for_each(|(name, text)| {
        assert!(std::fs::read_to_string(old.path(name)).unwrap() == *text)
    });
}

#[test]
fn topics_become_streams_and_a_long_line_is_split() {
    let (old, server, long) = (Host::new(), Server::start(), "x".repeat(3 << 19));
    old.append(
        "a.flushed",
        format!("{} web one\r\n{} web {long}\n{} db \n", id(0, 7), id(1, 8), id(2, 9)),
    );
    run(server.command("import").arg(old.path(""))).success();
    assert_eq!(server.query(&["--stream", "web"]).lines().concat(), format!("one{long}"));
    assert_eq!(server.query(&["--stream", "db"]).text(), "\n");
    let plain = Server::start();
    run(plain.command("import").args(["--format", "plain"]).arg(old.path(""))).success();
    assert_eq!(plain.query(&["one"]).lines(), ["web one"]);
}

#[test]
fn a_first_word_is_cut_off_only_where_it_is_shown_to_be_a_topic() {
    let plain = format!("{} ERROR one\n{} default route\n", id(0, 1 << 70), id(1, 1 << 60));
    let numbered = format!("{} default Jun 14\n{} default Jul 1\n", id(2, 7), id(3, 8));
    let lonely = format!("{} default Dec 2\n", id(4, 1 << 50));
    let cases: [(&[&String], &[&str]); 3] = [
        (&[&plain], &["ERROR one", "default route"]),
        (&[&lonely], &["Dec 2"]),
        (
            &[&plain, &numbered, &lonely],
            &["ERROR one", "default route", "Jun 14", "Jul 1", "Dec 2"],
        ),
    ];
    for (files, expected) in cases {
        let (old, server) = (Host::new(), Server::with(&["ingeststore", "-topic-mode", "dynamic"]));
        files
            .iter()
            .enumerate()
            .for_each(|(name, text)| old.append(&format!("{name}.flushed"), text));
        run(server.command("import").arg(old.path(""))).success();
        assert_eq!(server.query(&["--stream", "default"]).lines(), expected);
    }
}

#[test]
fn a_server_leaves_an_old_folder_as_it_is_and_names_the_command() {
    let old = Host::new();
    append(&old.path(&format!("data/store/{}-{}.flushed", id(0, 0), id(1, 0))), "");
    let refusal =
        run(oklog().current_dir(old.path("")).args(["ingeststore", "--api", "127.0.0.1:0"]));
    assert!(
        refusal.status == Some(1) && refusal.stderr.contains("`oklog import data/store.old`"),
        "{}",
        refusal.stderr
    );
    assert_eq!(
        ["data", "data/store"].map(|folder| old.path(folder).read_dir().unwrap().count()),
        [1, 1]
    );
}
