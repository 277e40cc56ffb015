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

use clap::Args;

use self::contender::{Contender, Oklog, Ripgrep};
use self::searches::AnswerKind;
use self::victoria::VictoriaLogs;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The ripgrep to measure against
    #[arg(long, value_name = "PATH")]
    ripgrep: Option<PathBuf>,
    /// The VictoriaLogs to measure against
    #[arg(long, value_name = "PATH")]
    victoria_logs: Option<PathBuf>,
    /// A word that is all over the log
    #[arg(long, default_value = "ERROR")]
    common_word: String,
    /// A regex that matches all over it
    #[arg(long, default_value = "took=3[0-9]{3}ms")]
    common_regex: String,
    /// Also write the table here, as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw it here, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

pub(crate) fn run(corpus: &Path, options: &Options, scratch: &Path) -> anyhow::Result<()> {
    let searches = searches::all(&options.common_word, &options.common_regex);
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
    measure(&Oklog::start(corpus, &scratch.join("oklog"))?)?;
    let scans = searches.iter().filter(|search| search.wanted == AnswerKind::Count);
    let floor: Vec<_> =
        scans.map(|search| measure::decompressing(corpus, search)).collect::<Result<_, _>>()?;
    if let Some(program) = &options.victoria_logs {
        measure(&VictoriaLogs::start(program, corpus, &scratch.join("victoria"))?)?;
    }
    if let Some(program) = options.ripgrep.clone() {
        measure(&Ripgrep { program, corpus: corpus.to_owned() })?;
    }
    costs.extend(floor);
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
