//! Numbered lines through rotations of every style, while agent and server are killed.
//!
//! The seed fixes the steps; where each kill lands is left to the scheduler.
//! Set `CHAOS_SEED` to try another.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use fastrand::Rng;

use crate::support::*;

const KILLS: u32 = 120;

/// A program that logs, and the rotation of its log.
struct Application<'a> {
    host: &'a Host,
    file: File,
    written: u32,
    /// Whether each of `app.log.1`, `app.log.2`… is compressed.
    rotated: Vec<bool>,
}

fn open_log(host: &Host) -> File {
    File::options().create(true).append(true).open(host.path("app.log")).unwrap()
}

fn rotated_name(number: usize, is_compressed: bool) -> String {
    format!("app.log.{number}{}", if is_compressed { ".gz" } else { "" })
}

impl Application<'_> {
    /// In two writes, so that the agent meets unfinished lines.
    fn write(&mut self, rng: &mut Rng) {
        let count = 1 + (rng.u32(..2000) >> rng.u8(..12));
        let text = text_of(&numbered(self.written..self.written + count));
        let (first, second) = text.as_bytes().split_at(rng.usize(..text.len()));
        self.file.write_all(first).unwrap();
        pause(rng, 2);
        self.file.write_all(second).unwrap();
        self.written += count;
    }

    fn rotate(&mut self, rng: &mut Rng) {
        for (index, &is_compressed) in self.rotated.iter().enumerate().rev() {
            self.host.rename(
                &rotated_name(index + 1, is_compressed),
                &rotated_name(index + 2, is_compressed),
            );
        }
        self.rotated.insert(0, false);
        if rng.bool() {
            self.host.rename("app.log", "app.log.1");
            let next = open_log(self.host);
            if rng.bool() {
                // It has not been told of the rotation yet.
                self.write(rng);
            }
            self.file = next;
        } else {
            self.copy_slowly(&std::fs::read(self.host.path("app.log")).unwrap(), "app.log.1", rng);
            self.file.set_len(0).unwrap();
        }
        // At once, or a rotation later, as with delaycompress.
        let index = rng.usize(..3);
        if self.rotated.get(index) == Some(&false) {
            let plain = rotated_name(index + 1, false);
            self.copy_slowly(
                &gzip(std::fs::read(self.host.path(&plain)).unwrap()),
                &rotated_name(index + 1, true),
                rng,
            );
            self.host.remove(&plain);
            self.rotated[index] = true;
        }
    }

    fn copy_slowly(&self, bytes: &[u8], name: &str, rng: &mut Rng) {
        let (first, second) = bytes.split_at(rng.usize(..=bytes.len()));
        for part in [first, second] {
            self.host.append(name, part);
            pause(rng, 12);
        }
    }
}

/// Not a wait for anything: it moves the moment at which the next step meets the agent.
fn pause(rng: &mut Rng, most_millis: u64) {
    std::thread::sleep(Duration::from_micros(rng.u64(..most_millis * 1000)));
}

fn run_chaos(seed: u64, glob: &str) {
    let seed = std::env::var("CHAOS_SEED").map_or(seed, |seed| seed.parse().unwrap());
    let rng = &mut Rng::with_seed(seed);
    let (mut server, host) = (Server::start(), Host::new());
    let args = [
        "--file",
        glob,
        "--linger",
        "3ms",
        "--buffer-size",
        "256KiB",
        "--partial-line-timeout",
        "1h",
    ];
    let mut application =
        Application { host: &host, file: open_log(&host), written: 0, rotated: Vec::new() };
    application.write(rng);
    let mut agent = host.follow(server.fast, &args);
    server.wait_for_lines(&numbered(0..application.written));

    let mut kills = 0;
    while kills < KILLS {
        match rng.u8(..20) {
            0..=10 => application.write(rng),
            11..=13 => application.rotate(rng),
            14..=15 => {
                server.restart();
                kills += 1;
            }
            _ => {
                assert!(agent.is_running(), "seed {seed}: {}", agent.log());
                agent.kill();
                for _ in 0..rng.u8(..8).saturating_sub(4) {
                    application.write(rng);
                    application.rotate(rng);
                }
                agent = host.follow(server.fast, &args);
                kills += 1;
            }
        }
        pause(rng, 25);
    }
    application.write(rng);
    let last = format!("line {:07}", application.written - 1);
    wait_until("the last line arrives", || !server.query(&[&last]).stdout.is_empty());
    host.wait_for_status(|status| status["spool"]["bytes"] == 0);
    compare(&server.lines(), &numbered(0..application.written))
        .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    assert!(application.rotated.len() > 50);
}

#[test]
fn every_line_comes_back_once_and_in_order_with_only_the_live_name_configured() {
    run_chaos(1, "app.log");
}

#[test]
fn every_line_comes_back_once_and_in_order_with_a_glob_that_matches_rotated_names() {
    run_chaos(2, "app.log*");
}
