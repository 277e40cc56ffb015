//! Disks that really fill up.

use std::path::{Path, PathBuf};

use super::sh;
use crate::support::*;

/// A small file system, unmounted when this is dropped.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(path: &Path) -> Self {
        Self::of_size(path, 8)
    }

    fn of_size(path: &Path, mebibytes: u32) -> Self {
        sh(&format!(
            "mkdir -p {0} && mount -t tmpfs -o size={mebibytes}m none {0}",
            path.display()
        ));
        Self(path.to_owned())
    }

    fn fill(&self) {
        assert!(std::fs::write(self.0.join("filler"), vec![1; 9 << 20]).is_err());
    }

    fn free(&self) {
        std::fs::remove_file(self.0.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        sh(&format!("umount --lazy {}", self.0.display()));
    }
}

#[test]
#[ignore = "needs root"]
fn the_agents_full_disk_is_a_visible_state_that_clears_by_itself() {
    let (server, host) = (Server::start(), Host::new());
    let disk = SmallDisk::mount(&host.path("state"));
    let agent = host.follow(server.fast, &["--file", "app.log"]);
    host.wait_for_status(|status| status["targets"][0]["is_healthy"] == true);
    disk.fill();
    let lines = service_log(1, 60_000);
    host.append_lines("app.log", &lines[..30_000]);
    host.wait_for_status(|status| status["problems"].to_string().contains("No space left"));
    host.rename("app.log", "app.log.1");
    host.append_lines("app.log", &lines[30_000..]);
    host.remove("app.log.1");
    disk.free();
    server.wait_for_lines(&lines);
    agent.wait_for_log("the spool can be written again");
}

#[test]
#[ignore = "needs root"]
fn a_spool_larger_than_its_disk_keeps_moving() {
    let (server, host) = (Server::start(), Host::new());
    let _disk = SmallDisk::mount(&host.path("state"));
    host.append_lines("app.log", &service_log(1, 500_000));
    host.ship(server.fast, &["--file", "app.log"]);
    assert_eq!(server.count(), 500_000);
}

#[test]
#[ignore = "needs root"]
fn the_servers_full_disk_pushes_back_keeps_serving_and_needs_no_operator() {
    let (host, data) = (Host::new(), Host::new());
    let disk = SmallDisk::mount(&data.path("ingest"));
    let mut server =
        Server::with(&["ingeststore", "--ingest.path", data.path("ingest").to_str().unwrap()]);
    server.ingest("mode=bulk", "before\n");
    disk.fill();
    let lines = service_log(1, 30_000);
    host.append_lines("app.log", &lines);
    let agent = host.follow(server.fast, &["--file", "app.log", "--once"]);
    agent.wait_for_log("No space left");
    server.restart();
    assert_eq!(server.lines()[0], "before");
    disk.free();
    agent.wait().success();
    compare(&server.lines()[1..], &lines).unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_store_takes_in_ten_times_its_disk_with_no_error_and_keeps_the_newest() {
    let (host, folder) = (Host::new(), tempfile::tempdir().unwrap());
    let disk = SmallDisk::of_size(folder.path(), 8);
    let server = Server::in_folder(folder, &["ingeststore", "--store.settle-after", "200ms"]);
    // The text is random, so that it is ten times the size of the disk even when it is compressed.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut line = |number| {
        format!(
            "{number} {}",
            std::iter::repeat_with(|| rng.alphanumeric()).take(500).collect::<String>()
        )
    };
    let lines: Vec<_> = (0..220_000).map(&mut line).collect();
    host.append_lines("app.log", &lines);
    let agent = host.follow(server.fast, &["--file", "app.log", "--once"]);
    // Each part gets its own timeout, because a debug build is slow.
    for part in 1..=10 {
        wait_until("more has come in", || {
            server.metric("oklog_ingest_writer_records_written_total") >= part * 22_000
        });
    }
    assert_eq!(agent.wait().success().agent_log(), "");
    server.wait_until_stored();

    assert!(server.metric("oklog_store_evicted_bytes_total") > 70 << 20);
    for errors in ["ingest_write_errors", "store_build_errors", "store_compaction_errors"] {
        assert_eq!(
            server.metric(&format!("oklog_{errors}_total")),
            0,
            "{errors}: {}",
            server.process.log()
        );
    }
    // Batches that were under way together may have arrived out of order.
    let held = eventually(|| {
        Some(run(server.command("query").arg("--all")))
            .filter(|answer| answer.status == Some(0))
            .ok_or("for eviction to end".into())
    })
    .lines();
    assert!(held.len() > 2000 && held.last() == lines.last(), "{} lines", held.len());
    assert!(
        run(&mut server.command("status")).text().contains("the oldest that it holds arrived at")
    );
    drop(disk);
}
