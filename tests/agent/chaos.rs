//! Ships numbered lines through every style of rotation and saving, while the agent and the server
//! are killed. Next to that log are the logs of numbered workers, and of a job whose runs all write
//! the same line.
//!
//! The seed fixes the steps; where each kill lands is left to the scheduler.
//! Set `CHAOS_SEED` to try another.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use fastrand::Rng;

use super::compressed::{EXTENSIONS, pack};
use super::editors::Save;
use super::lookalikes::lines_of;
use crate::support::*;

const KILLS: u32 = 120;
const LOG: &str = "logs/app.log";
const WORKERS: [&str; 3] = ["worker.log", "worker.1.log", "worker.2.log"];

/// A program that logs, and the rotation of its log.
struct Application<'a> {
    host: &'a Host,
    file: File,
    written: u32,
    /// The names of the rotated files, with `N` for the number.
    pattern: &'a str,
    /// The extension of each rotated file that is compressed, newest first.
    rotated: Vec<Option<&'static str>>,
}

fn open_log(host: &Host) -> File {
    host.append(LOG, "");
    File::options().append(true).open(host.path(LOG)).unwrap()
}

impl Application<'_> {
    /// Appends some lines in two writes, so that the agent sees unfinished lines.
    fn write(&mut self, rng: &mut Rng) {
        let count = 1 + (rng.u32(..2000) >> rng.u8(..12));
        let text = text_of(&numbered(self.written..self.written + count));
        let (first, second) = text.as_bytes().split_at(rng.usize(..text.len()));
        self.file.write_all(first).unwrap();
        pause(rng, 2);
        self.file.write_all(second).unwrap();
        self.written += count;
    }

    fn rotated_name(&self, number: usize, extension: Option<&str>) -> String {
        let plain = self.pattern.replace('N', &number.to_string());
        extension.map_or(plain.clone(), |extension| format!("{plain}.{extension}"))
    }

    fn rotate(&mut self, rng: &mut Rng) {
        for (index, &extension) in self.rotated.iter().enumerate().rev() {
            let [from, to] = [1, 2].map(|step| self.rotated_name(index + step, extension));
            self.host.rename(&from, &to);
        }
        self.rotated.insert(0, None);
        let first = self.rotated_name(1, None);
        if rng.bool() {
            self.host.rename(LOG, &first);
            let next = open_log(self.host);
            if rng.bool() {
                // The application has not been told of the rotation yet, and still writes to the
                // old file.
                self.write(rng);
            }
            self.file = next;
        } else {
            self.copy_slowly(&std::fs::read(self.host.path(LOG)).unwrap(), &first, rng);
            self.file.set_len(0).unwrap();
        }
        // Compress at once, or in a later rotation, as with `delaycompress`.
        let index = rng.usize(..3);
        if self.rotated.get(index) == Some(&None) {
            let (plain, extension) = (self.rotated_name(index + 1, None), rng.choice(EXTENSIONS));
            let packed = pack(extension.unwrap(), std::fs::read(self.host.path(&plain)).unwrap());
            self.copy_slowly(&packed, &self.rotated_name(index + 1, extension), rng);
            self.host.remove(&plain);
            self.rotated[index] = extension;
        }
    }

    /// Adds a line as a person would in an editor.
    fn save(&mut self, rng: &mut Rng) {
        let mut text = std::fs::read(self.host.path(LOG)).unwrap();
        text.extend(text_of(&numbered(self.written..self.written + 1)).bytes());
        self.written += 1;
        let saves = [Save::RenameAway, Save::CopyAndRewrite, Save::Rewrite, Save::RenameOver];
        rng.choice(saves).unwrap().run(self.host, &text, &mut || pause(rng, 8));
        self.file = open_log(self.host);
    }

    fn copy_slowly(&self, bytes: &[u8], name: &str, rng: &mut Rng) {
        let (first, second) = bytes.split_at(rng.usize(..=bytes.len()));
        for part in [first, second] {
            self.host.append(name, part);
            pause(rng, 12);
        }
    }
}

/// Sleeps for a random time, only to vary the point in the agent's work at which the next step
/// falls.
fn pause(rng: &mut Rng, most_millis: u64) {
    std::thread::sleep(Duration::from_micros(rng.u64(..most_millis * 1000)));
}

/// The logs beside the application's.
struct Neighbours<'a> {
    host: &'a Host,
    worker_lines: [Vec<String>; 3],
    job_runs: usize,
}

impl Neighbours<'_> {
    fn write_as_worker(&mut self, index: usize) {
        let line = format!("worker {index} step {}", self.worker_lines[index].len());
        self.host.append_lines(&format!("side/{}", WORKERS[index]), &[&line]);
        self.worker_lines[index].push(line);
    }

    fn run_job(&mut self) {
        if self.job_runs > 0 {
            self.host.rename("side/job.log", &format!("side/job.log-2026{:04}", self.job_runs));
        }
        self.host.append("side/job.log", "job ok\n");
        self.job_runs += 1;
    }
}

/// `inputs` name the application's log, which is rotated to names like `pattern`.
fn run_chaos(seed: u64, inputs: &[&str], pattern: &str) {
    let seed = std::env::var("CHAOS_SEED").map_or(seed, |seed| seed.parse().unwrap());
    let rng = &mut Rng::with_seed(seed);
    let (mut server, host) = (Server::start(), Host::new());
    let limits = ["--linger", "3ms", "--buffer-size", "256KiB", "--partial-line-timeout", "1h"];
    let args = [inputs, &["--file", "side/*.log"], &limits].concat();
    std::fs::create_dir_all(host.path(pattern).parent().unwrap()).unwrap();
    let file = open_log(&host);
    let mut application = Application { host: &host, file, written: 0, pattern, rotated: vec![] };
    let mut neighbours = Neighbours { host: &host, worker_lines: Default::default(), job_runs: 0 };
    application.write(rng);
    neighbours.write_as_worker(0);
    neighbours.run_job();
    let mut agent = host.follow(server.fast, &args);
    wait_until("the first lines arrive", || server.count() as u32 == application.written + 2);

    let mut kills = 0;
    while kills < KILLS {
        match rng.u8(..26) {
            0..=10 => application.write(rng),
            11..=13 => application.rotate(rng),
            14..=15 => {
                server.restart();
                kills += 1;
            }
            16..=17 => application.save(rng),
            18..=20 => neighbours.write_as_worker(rng.usize(..WORKERS.len())),
            21 => neighbours.run_job(),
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
    agent.terminate();
    host.ship(server.fast, &args);
    let workers = WORKERS.into_iter().zip(neighbours.worker_lines);
    let job = ("job.log", vec!["job ok".to_owned(); neighbours.job_runs]);
    let mut total = 0;
    for (name, lines) in workers.chain([job, ("app.log", numbered(0..application.written))]) {
        compare(&lines_of(&server, name), &lines)
            .unwrap_or_else(|error| panic!("seed {seed}, {name}: {error}"));
        total += lines.len();
    }
    assert_eq!(server.lines().len(), total);
    assert!(application.rotated.len() > 50);
}

#[test]
fn every_line_comes_back_once_and_in_order_with_only_the_live_name_configured() {
    run_chaos(1, &["--file", LOG], "logs/app.log.N");
}

#[test]
fn every_line_comes_back_once_and_in_order_with_a_glob_that_matches_rotated_names() {
    run_chaos(2, &["--file", "logs/app.log*"], "logs/app.log.N");
}

#[test]
fn every_line_comes_back_once_and_in_order_with_the_number_before_the_extension() {
    run_chaos(3, &["--file", "logs/*.log"], "logs/app.N.log");
}

#[test]
fn every_line_comes_back_once_and_in_order_from_an_olddir() {
    run_chaos(4, &["--file", "logs", "--olddir", "old"], "logs/old/app.log.N");
}
