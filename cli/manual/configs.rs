//! The man pages of the config files. A file's keys are the long flags of the command that reads
//! it.

use anyhow::Context;
use clap::{Arg, ArgAction, Args, Command};
use clap_mangen::roff::{bold, italic, roman};

use super::GeneratedFile;
use super::page::ManPage;
use super::prose::Prose;
use crate::flags::alert::RuleArgs;
use crate::flags::client::ConnectionArgs;
use crate::flags::secrets::is_secret;

const SYNTAX: &str = "\
The file is TOML. Each key is a long flag without its dashes. A dotted key may also be written \
under a table, and _ serves for -. A path may start with ~/. An unknown key is an error that names \
its line. A flag overrides the variable OKLOG_<KEY>, in capitals and with _ for dots and dashes, and \
that overrides the file.";

pub(super) fn pages(
    oklog: &Command,
    agent: &Command,
    prose: &Prose,
) -> anyhow::Result<Vec<GeneratedFile>> {
    let server = oklog.find_subcommand("ingeststore").context("no command ingeststore")?;
    let mut client = ConnectionArgs::augment_args(Command::new("client"));
    client.build();
    let rule = RuleArgs::keys().mut_args(|key| key.help_heading("In each [[alert]] table"));
    Ok(vec![
        page("server", "The server's settings", keys(server).chain(keys(&rule)), prose)?,
        page("agent", "The agent's settings", keys(agent), prose)?,
        page("client", "Where oklog and oklog-tui find the server", keys(&client), prose)?,
    ])
}

fn keys(command: &Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|arg| match arg.get_action() {
        _ if ["config", "check"].contains(&name(arg)) => false,
        ArgAction::SetTrue | ArgAction::Append => true,
        action => action.takes_values() && !arg.is_positional(),
    })
}

fn name(key: &Arg) -> &str {
    key.get_long().unwrap_or(key.get_id().as_str())
}

fn page<'a>(
    file: &str,
    summary: &str,
    keys: impl Iterator<Item = &'a Arg>,
    prose: &Prose,
) -> anyhow::Result<GeneratedFile> {
    let title = format!("oklog-{file}.toml");
    let prose = prose.of(&title)?;
    let mut page = ManPage::new(&title, 5, summary);
    page.section("SYNOPSIS");
    page.line([italic(format!("/etc/oklog/{file}.toml"))]);
    page.section("DESCRIPTION");
    page.paragraphs(prose.notes);
    page.paragraphs(SYNTAX);

    page.section("KEYS");
    let mut keys: Vec<_> = keys.collect();
    let headings: Vec<_> = keys.iter().map(|key| key.get_help_heading()).collect();
    keys.sort_by_key(|key| {
        key.get_help_heading().and_then(|own| headings.iter().position(|&other| other == Some(own)))
    });
    for group in keys.chunk_by(|a, b| a.get_help_heading() == b.get_help_heading()) {
        if let Some(heading) = group[0].get_help_heading() {
            page.control("SS", [heading]);
        }
        for key in group {
            page.entry([bold(name(key)), roman(" = "), italic(value(key))], &meaning(key));
        }
    }
    Ok(page.finish(&prose))
}

fn value(key: &Arg) -> String {
    let choices: Vec<_> = key.get_possible_values().iter().map(|v| v.get_name().into()).collect();
    let names = key.get_value_names().unwrap_or_default().iter().map(ToString::to_string).collect();
    let words: Vec<String> = if choices.is_empty() { names } else { choices };
    match key.get_action() {
        ArgAction::SetTrue => "true|false".to_owned(),
        ArgAction::Append => format!("[\"{}\", ...]", words.join("|")),
        _ => format!("\"{}\"", words.join("|")),
    }
}

fn meaning(key: &Arg) -> String {
    let help = key.get_help().map(ToString::to_string).unwrap_or_default();
    let mut meaning = help.replace(" (repeatable)", "");
    if let ([default], true) = (key.get_default_values(), key.get_action().takes_values()) {
        meaning += &format!(" [default: {}]", default.to_string_lossy());
    }
    if is_secret(key) {
        let variable = name(key).to_uppercase().replace(['-', '.'], "_");
        meaning += &format!(". A secret: it has no flag, only this key and `OKLOG_{variable}`");
    }
    meaning
}
