//! The man page of a command.

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{bold, roman};

use super::page::ManPage;
use super::prose::Prose;
use super::{GeneratedFile, visible_subcommands};

pub(super) fn page(command: &Command, prose: &Prose) -> anyhow::Result<GeneratedFile> {
    let name = words_of(command).replace(' ', "-");
    let prose = prose.of(&name)?;
    let mut page = ManPage::new(&name, 1, &about(command));

    page.section("SYNOPSIS");
    page.line([bold(words_of(command)), roman(usage(command))]);

    page.section("DESCRIPTION");
    page.paragraphs(&format!("{}.", about(command)));
    for alias in command.get_visible_aliases() {
        page.paragraphs(&format!("It is also named `{alias}`."));
    }
    page.paragraphs(prose.notes);
    // The indented blocks of the help are short examples. They are left out, because the page has
    // longer ones.
    let after_help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let notes = after_help.split("\n\n").filter(|paragraph| !paragraph.contains("\n  "));
    notes.for_each(|paragraph| page.paragraphs(paragraph));

    if command.has_subcommands() {
        page.section("COMMANDS");
    }
    for subcommand in visible_subcommands(command) {
        if name == "oklog" {
            page.entry([bold(format!("oklog-{subcommand}")), roman("(1)")], &about(subcommand));
        } else {
            add_action(&mut page, subcommand)?;
        }
    }
    page.add_rendered(&options(command)?);
    Ok(page.finish(&prose))
}

/// Describes a nested subcommand on its parent's page, because it shares the parent's flags.
fn add_action(page: &mut ManPage, action: &Command) -> anyhow::Result<()> {
    page.entry([bold(words_of(action)), roman(usage(action))], &about(action));
    page.control("RS", []);
    let own = action.clone().mut_args(|arg| {
        let is_hidden = arg.is_hide_set() || arg.get_id() == "help";
        arg.hide(is_hidden)
    });
    for line in options(&own)?.split_inclusive('\n').skip_while(|line| !line.starts_with(".SH")) {
        if !line.starts_with(".SH") {
            page.add_rendered(line);
        }
    }
    page.control("RE", []);
    Ok(())
}

fn words_of(command: &Command) -> &str {
    command.get_bin_name().unwrap_or(command.get_name())
}

fn about(command: &Command) -> String {
    command.get_about().map(ToString::to_string).unwrap_or_default()
}

/// Returns the first line of the command's usage, without the command's name.
fn usage(command: &Command) -> String {
    let usage = command.clone().render_usage().to_string();
    let line = usage.lines().next().unwrap_or_default();
    line.find(" [").into_iter().chain(line.find(" <")).min().map_or("", |at| &line[at..]).to_owned()
}

fn options(command: &Command) -> anyhow::Result<String> {
    let mut rendered = Vec::new();
    Man::new(command.clone()).render_options_section(&mut rendered)?;
    Ok(String::from_utf8(rendered)?)
}
