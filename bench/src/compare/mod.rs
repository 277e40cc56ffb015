//! Loads one log into oklog and each peer, runs the same searches, and checks every answer against
//! `grep`.
//!
//! Only one server runs at a time.

mod contender;
mod measure;
mod report;
mod searches;
mod victoria;

use std::path::{Path, PathBuf};
use std::process::Command;

use clap::Args;

use self::contender::{Contender, Oklog, Ripgrep};
pub(crate) use self::victoria::{LineForm, VictoriaLogs};
use crate::process::built_binary;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The ripgrep to measure against
    #[arg(long, value_name = "PATH")]
    ripgrep: Option<PathBuf>,
    /// The VictoriaLogs to measure against
    #[arg(long, value_name = "PATH")]
    victoria_logs: Option<PathBuf>,
    /// Another build of oklog to measure against
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// A word that is all over the log
    #[arg(long, default_value = "ERROR")]
    common_word: String,
    /// A regex that matches all over it
    #[arg(long, default_value = "took=3[0-9]{3}ms")]
    common_regex: String,
    /// A word with a number that is all over it
    #[arg(long, default_value = "\"status\":502")]
    word_with_number: String,
    /// Also write the table here, as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw it here, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

pub(crate) fn run(corpus: &Path, options: &Options, scratch: &Path) -> anyhow::Result<()> {
    let searches = searches::all(options);
    let expected: Vec<_> =
        searches.iter().map(|search| search.ask_grep(corpus)).collect::<Result<_, _>>()?;
    let mut costs = Vec::new();
    let mut measure = |contender: &dyn Contender| {
        eprintln!("measuring {}", contender.name());
        if let Some(store) = contender.store() {
            costs.extend(measure::loading(contender, store, corpus)?);
        }
        for (search, expected) in searches.iter().zip(&expected) {
            for form in contender.forms(search) {
                costs.push(measure::searching(contender, search, form, expected)?);
            }
        }
        anyhow::Ok(())
    };
    measure(&Oklog::start("oklog", built_binary("oklog")?, corpus, &scratch.join("oklog"))?)?;
    if let Some(program) = &options.baseline {
        let folder = scratch.join("baseline");
        measure(&Oklog::start("baseline", Command::new(program), corpus, &folder)?)?;
    }
    if let Some(program) = &options.victoria_logs {
        measure(&VictoriaLogs::start(
            program,
            corpus,
            LineForm::Whole,
            &scratch.join("victoria"),
        )?)?;
    }
    if let Some(program) = options.ripgrep.clone() {
        measure(&Ripgrep { program, corpus: corpus.to_owned() })?;
    }
    let rows = report::rows(&costs);
    print!("{}", report::table(&rows));
    if let Some(path) = &options.json {
        std::fs::write(path, format!("{:#}\n", report::json(&rows)))?;
    }
    if let Some(path) = &options.chart {
        std::fs::write(path, report::chart(&rows)?)?;
    }
    Ok(())
}
