//! A new node takes a dead one's address, as pods do.

use tempfile::TempDir;

use super::*;

/// A cluster in which a node was replaced. The first half of `lines` is stored, and the second half
/// was only on the replaced node.
struct Replacement {
    asked: Server,
    successor: Server,
    old_data: TempDir,
    lines: Vec<String>,
}

impl Replacement {
    fn new(flags: &[&str]) -> Self {
        let asked = node("ingeststore", None, flags);
        let mut successor = holding_node("ingest", &asked, flags);
        wait_until_whole(&asked, 2);
        let lines = numbered(0..200);
        store_lines(&asked, &lines[..100]);
        successor.ingest("mode=durable", text_of(&lines[100..]));
        successor.process.kill();
        let old_data = successor.copy_data();
        successor.restart_on(&TempDir::new().unwrap());
        Self { asked, successor, old_data, lines }
    }
}

fn start_elsewhere(data: TempDir, peer: &Server) -> Server {
    Server::in_folder(data, &["ingest", "--peer", &peer.api.ip().to_string()])
}

fn read_once(node: &Server, host: &Host, cursor: &str) -> Vec<String> {
    run(&mut node.reader(&host.path(cursor), &["--all", "--once"])).success().lines()
}

fn wait_for_possible_loss(node: &Server) {
    wait_for_status(node, |status| status["problems"].to_string().contains("possible loss"));
}

#[test]
fn answers_are_partial_and_readers_wait_until_a_replaced_node_returns_elsewhere() {
    let Replacement { asked, successor: _successor, old_data, lines } = Replacement::new(&[]);
    wait_for_status(&asked, |status| count_in_state(status, "replaced") == 1);
    assert_eq!(query_all(&asked).status, Some(3));
    let host = Host::new();
    let reader = Running::start(&mut asked.reader(&host.path("cursor"), &["--all"]));
    reader.wait_for_log("waiting");

    let _returned = start_elsewhere(old_data, &asked);
    wait_for_honest_answer(&asked, &lines);
    eventually(|| compare(&reader.output_lines(), &lines));
    wait_until_whole(&asked, 3);
}

#[test]
fn a_replaced_node_is_forgotten_in_time_and_its_records_still_reach_readers_and_alerts() {
    let Replacement { mut asked, successor, old_data, lines } =
        Replacement::new(&["--cluster.forget-replaced-after", "1s"]);
    [&asked, &successor].into_iter().for_each(wait_for_possible_loss);
    asked.wait_for_complete(&lines[..100]);
    let host = Host::new();
    compare(&read_once(&asked, &host, "cursor"), &lines[..100]).unwrap();

    // The restart shows that the node remembers both the loss and what its reader has passed.
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("late", "query = 'line 0000199'\nwindow = '10m'"));
    asked.process.stop();
    asked.restart_with(&["ingeststore", "--config", &config.path]);
    wait_for_possible_loss(&asked);
    assert_eq!(asked.metric("oklog_cluster_possible_losses"), 1);

    let _returned = start_elsewhere(old_data, &asked);
    wait_until_whole(&asked, 3);
    compare(&read_once(&asked, &host, "cursor"), &lines[100..]).unwrap();
    compare(&read_once(&asked, &host, "another"), &lines).unwrap();
    let [fired] = webhook.wait_for();
    assert_eq!(fired["samples"][0]["text"], "line 0000199");
}

#[test]
fn a_possible_loss_fails_the_health_check_until_an_operator_accepts_it() {
    let Replacement { asked, successor, .. } =
        Replacement::new(&["--cluster.forget-replaced-after", "1s"]);
    wait_for_possible_loss(&asked);
    let check = run(asked.command("status").arg("--check"));
    assert_eq!(check.status, Some(1));
    assert!(check.stderr.contains("possible loss"), "{}", check.stderr);

    run(asked.command("forget").arg(successor.api.to_string())).success();
    [&asked, &successor].into_iter().for_each(|node| wait_until_whole(node, 2));
    run(asked.command("status").arg("--check")).success();
}

#[test]
fn a_node_that_returns_after_it_was_forgotten_repeats_no_line_and_revives_none() {
    let asked = node("ingeststore", None, &[]);
    let mut forgotten = holding_node("ingest", &asked, &[]);
    wait_until_whole(&asked, 2);
    let host = Host::new();
    forgotten.ingest("stream=kept&mode=durable", "read before\n");
    assert_eq!(read_once(&asked, &host, "cursor"), ["read before"]);
    forgotten.ingest("stream=kept&mode=durable", "read after\n");
    forgotten.ingest("stream=deleted&mode=durable", "never read\n");
    run(asked.command("streams").args(["delete", "deleted", "--yes"])).success();

    forgotten.process.kill();
    wait_for_status(&asked, |status| count_in_state(status, "down") == 1);
    run(asked.command("forget").arg(forgotten.api.to_string())).success();
    wait_until_whole(&asked, 1);
    assert!(read_once(&asked, &host, "cursor").is_empty());
    forgotten.restart();
    wait_until_whole(&asked, 2);
    assert_eq!(read_once(&asked, &host, "cursor"), ["read after"]);
    assert_eq!(asked.lines(), ["read before", "read after"]);
}

#[test]
fn a_node_that_was_forgotten_while_it_hung_gives_readers_its_records_when_it_wakes() {
    let asked = node("ingeststore", None, &[]);
    let hung = holding_node("ingeststore", &asked, &[]);
    wait_until_whole(&asked, 2);
    let (host, lines) = (Host::new(), numbered(0..100));
    hung.ingest("mode=durable", text_of(&lines));
    hung.process.pause();
    wait_for_status(&asked, |status| count_in_state(status, "down") == 1);
    run(asked.command("forget").arg(hung.api.to_string())).success();
    wait_until_whole(&asked, 1);
    assert!(read_once(&asked, &host, "cursor").is_empty());

    hung.process.signal(rustix::process::Signal::CONT);
    wait_until_whole(&asked, 2);
    compare(&read_once(&asked, &host, "cursor"), &lines).unwrap();
}
