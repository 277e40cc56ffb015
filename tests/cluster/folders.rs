//! Folders that operators restore, clone, and start in another role.

use super::*;

#[test]
fn a_restored_snapshot_is_noticed_and_its_copies_are_made_anew_unasked() {
    let [mut restored, mut other, mut asked] = cluster(["ingeststore"; 3], &[]);
    let lines = numbered(0..3000);
    store_lines(&asked, &lines[..600]);
    restored.process.pause();
    let snapshot = restored.copy_data();
    restored.process.signal(rustix::process::Signal::CONT);
    // With the asked node stopped, every later record has its copies on the other two.
    wait_until_whole(&asked, 3);
    asked.process.pause();
    wait_for_status(&other, |status| count_in_state(status, "down") == 1);
    store_lines(&other, &lines[600..]);
    asked.restart();
    wait_until_whole(&asked, 3);

    other.process.stop();
    restored.restart_on(&snapshot);
    for node in [&restored, &asked] {
        assert_whole_or_partial(node, &lines);
    }
    let text = run(&mut restored.command("status")).success().text();
    assert!(text.contains("a restored snapshot"), "{text}");

    other.restart();
    [&restored, &other, &asked].into_iter().for_each(|node| wait_until_whole(node, 3));
    other.process.stop();
    wait_for_honest_answer(&asked, &lines);
}

#[test]
fn a_store_that_starts_while_its_only_peer_is_down_cannot_know_that_it_was_restored() {
    let [mut restored, mut other] = cluster(["ingeststore"; 2], &[]);
    let lines = numbered(0..600);
    store_lines(&other, &lines[..60]);
    other.process.stop();
    wait_for_status(&restored, |status| count_in_state(status, "down") == 1);
    restored.process.stop();
    let snapshot = restored.copy_data();
    [&mut restored, &mut other].into_iter().for_each(Server::restart);
    wait_until_whole(&other, 2);
    store_lines(&other, &lines[60..]);

    other.process.stop();
    restored.restart_on(&snapshot);
    assert_eq!(query_all(&restored).status, Some(3));
    other.restart();
    wait_until("the copies are back", || stored_records(&restored) >= 600);
    wait_for_honest_answer(&restored, &lines);
}

#[test]
fn of_two_clones_one_takes_a_new_identity_and_the_death_of_either_shows() {
    let asked = node("ingeststore", None, &[]);
    let mut template = Server::start();
    template.process.stop();
    let peer = asked.api.ip().to_string();
    let args = ["ingeststore", "--peer", &peer, "--ingest.segment-flush-age", "1h"];
    let mut clones = [(); 2].map(|()| Server::in_folder(template.copy_data(), &args));
    clones.iter().chain([&asked]).for_each(|node| wait_until_whole(node, 3));
    assert!(status(&asked)["notices"].to_string().contains("a clone"));

    let lines = numbered(0..200);
    for (clone, lines) in clones.iter().zip(lines.chunks(100)) {
        clone.ingest("mode=durable", text_of(lines));
    }
    for clone in &mut clones {
        clone.process.kill();
        assert_eq!(query_all(&asked).status, Some(3));
        clone.restart();
        wait_for_honest_answer(&asked, &lines);
    }
    wait_until_whole(&asked, 3);
    assert_eq!(status(&asked)["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn a_node_that_restarts_as_a_store_stores_what_its_ingest_folder_held() {
    let asked = node("ingeststore", None, &[]);
    let mut changed = holding_node("ingeststore", &asked, &[]);
    wait_until_whole(&asked, 2);
    let lines = numbered(0..200);
    store_lines(&asked, &lines[..100]);
    changed.ingest("mode=durable", text_of(&lines[100..]));

    changed.restart_with(&["store", "--peer", &asked.api.ip().to_string()]);
    wait_for_honest_answer(&asked, &lines);
    wait_until("they have their second copy", || stored_records(&asked) == 200);
    wait_until_whole(&asked, 2);
}

#[test]
fn a_lone_node_in_another_role_never_leaves_a_folder_out_in_silence() {
    let (mut server, lines) = (Server::start_holding(), numbered(0..100));
    server.ingest("mode=durable", text_of(&lines));
    server.restart_with(&["store"]);
    compare(&server.lines(), &lines).unwrap();

    server.process.kill();
    let ingester = Server::in_folder(server.copy_data(), &["ingest"]);
    let answer = query_all(&ingester);
    assert_eq!(answer.status, Some(3));
    assert!(answer.stderr.contains("no store reads the records in"), "{}", answer.stderr);
}
