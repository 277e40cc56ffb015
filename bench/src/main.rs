//! Measures oklog beside its peers, in one run. `docs/performance.md` has the method.
//!
//! It runs the binaries that lie beside it, so build them all with
//! `cargo build --release --workspace`.

mod agent;
mod busy;
mod cluster;
mod compare;
mod corpus;
mod intake;
mod memory;
mod pace;
mod picture;
mod process;
mod questions;
mod random;
mod sample;
mod server;
mod sources;
mod storage;
mod terminal;
mod trickle;
mod ui;

use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use clap::{Args, Parser};

/// Measure oklog beside its peers
#[derive(Debug, Parser)]
enum Command {
    /// Write the corpus to stdout
    Corpus {
        #[arg(default_value = "2048")]
        mebibytes: u64,
        #[arg(long, default_value = "1")]
        seed: u64,
        /// Derive the corpus from these logs, with fresh numbers
        #[arg(long, num_args = 1.., value_name = "FILE")]
        like: Vec<PathBuf>,
    },
    /// Load the corpus or any log into oklog and its peers, search it, and print the ratios
    Compare {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        options: compare::Options,
    },
    /// Measure groups, percentiles, patterns and changes on the corpus's JSON lines
    Questions {
        #[command(flatten)]
        input: Input,
        /// The VictoriaLogs to measure against
        #[arg(long, value_name = "PATH")]
        victoria_logs: Option<PathBuf>,
    },
    /// Measure plain lines beside a bare copy, and durable mode beside fast mode
    Intake {
        #[command(flatten)]
        input: Input,
    },
    /// Tail the corpus beside Fluent Bit, then idle on 1,000 files
    Agent {
        #[command(flatten)]
        input: Input,
        /// The Fluent Bit to measure against
        #[arg(long)]
        fluent_bit: Option<PathBuf>,
        /// Another build of oklog-agent to measure against
        #[arg(long)]
        baseline: Option<PathBuf>,
    },
    /// Search the corpus on three nodes beside one, then hold many agents on one ingester
    Cluster {
        #[command(flatten)]
        input: Input,
        /// How many agents to start; each is a process, and takes two descriptors
        #[arg(long, default_value = "2000")]
        agents: u64,
    },
    /// Let the corpus settle, then archive it, grow it tenfold, and backfill a day
    Storage {
        #[command(flatten)]
        input: Input,
    },
    /// Measure ingest beside four full scans, and beside 200 live tails and 50 rules
    Busy {
        #[command(flatten)]
        input: Input,
    },
    /// Measure a node's peak memory under clients that stall, and under large regexes
    Memory {
        /// The server to measure [default: the one beside this program]
        #[arg(long, value_name = "PATH")]
        oklog: Option<PathBuf>,
        /// Further flags for the server, after --
        #[arg(last = true)]
        flags: Vec<String>,
    },
    /// Measure the start-up and four counts at once, with 2,000 and with 200,000 sources
    Sources {
        /// The server to measure [default: the one beside this program]
        #[arg(long, value_name = "PATH")]
        oklog: Option<PathBuf>,
    },
    /// Compare the capacity model with steady loads
    Pace {
        #[command(flatten)]
        input: Input,
    },
    /// Count the files after a week of a few lines a minute, with a second for each hour
    Trickle,
    /// Measure the terminal UI, and the delay of a live tail
    Ui,
    /// Write the README's picture to stdout, as SVG
    Picture,
}

#[derive(Debug, Args)]
struct Input {
    /// An existing corpus file
    #[arg(long)]
    corpus: Option<PathBuf>,
    /// The size of the corpus to generate, if --corpus is not given
    #[arg(long, default_value = "2048", conflicts_with = "corpus")]
    mebibytes: u64,
}

impl Input {
    fn path(&self, scratch: &Path) -> anyhow::Result<PathBuf> {
        if let Some(path) = &self.corpus {
            return Ok(path.canonicalize()?);
        }
        let path = scratch.join("corpus.log");
        corpus::write(&mut BufWriter::new(File::create(&path)?), self.mebibytes, 1, &mut [])?;
        Ok(path)
    }
}

fn main() -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let scratch = scratch.path();
    match Command::parse() {
        Command::Corpus { mebibytes, seed, like } => {
            let mut samples: Vec<_> =
                like.iter().map(|path| sample::Sample::read(path)).collect::<Result<_, _>>()?;
            Ok(corpus::write(
                &mut BufWriter::new(std::io::stdout().lock()),
                mebibytes,
                seed,
                &mut samples,
            )?)
        }
        Command::Cluster { input, agents } => cluster::run(&input.path(scratch)?, agents, scratch),
        Command::Storage { input } => storage::run(&input.path(scratch)?, scratch),
        Command::Busy { input } => busy::run(&input.path(scratch)?, scratch),
        Command::Pace { input } => pace::run(&input.path(scratch)?, scratch),
        Command::Memory { oklog, flags } => memory::run(oklog.as_deref(), &flags, scratch),
        Command::Sources { oklog } => sources::run(oklog.as_deref(), scratch),
        Command::Trickle => trickle::run(scratch),
        Command::Ui => ui::run(scratch),
        Command::Picture => picture::run(scratch),
        Command::Compare { input, options } => {
            compare::run(&input.path(scratch)?, &options, scratch)
        }
        Command::Questions { input, victoria_logs } => {
            questions::run(&input.path(scratch)?, victoria_logs.as_deref(), scratch)
        }
        Command::Intake { input } => intake::run(&input.path(scratch)?, scratch),
        Command::Agent { input, fluent_bit, baseline } => {
            agent::run(&input.path(scratch)?, fluent_bit.as_deref(), baseline.as_deref(), scratch)
        }
    }
}
