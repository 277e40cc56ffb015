//! Completion scripts for bash, zsh and fish.

use clap::{Arg, ArgAction, Command, ValueHint};
use clap_complete::{Generator, Shell};

use super::{GeneratedFile, visible_subcommands};

pub(super) fn scripts(program: &Command) -> [GeneratedFile; 3] {
    let name = program.get_name();
    [Shell::Bash, Shell::Zsh, Shell::Fish].map(|shell| {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut as_typed(program, &[]), name, &mut script);
        if shell == Shell::Fish
            && program.has_subcommands()
            && !program.is_subcommand_required_set()
        {
            script.extend(fish_conditions(program).into_bytes());
        }
        if shell == Shell::Bash {
            // clap_complete encodes a dash in the program's name in two ways, so the script's own
            // names would not match each other.
            let [wrong, right] = ["__subcmd__", "__"].map(|dash| name.replace('-', dash));
            script = String::from_utf8_lossy(&script).replace(&wrong, &right).into_bytes();
        }
        (shell.file_name(name), script)
    })
}

/// Returns fish functions that override clap_complete's, for a program with both flags and
/// subcommands. clap_complete's use fish's `argparse`, which fails on a flag with a dot, and on a
/// flag whose value is still being typed.
fn fish_conditions(program: &Command) -> String {
    let prefix = format!("__fish_{}", program.get_name().replace('-', "_"));
    let subcommands = Vec::from_iter(visible_subcommands(program).map(Command::get_name)).join(" ");
    format!(
        "\nfunction {prefix}_needs_command\n    not __fish_seen_subcommand_from {subcommands}\nend\n\
         \nfunction {prefix}_using_subcommand\n    __fish_seen_subcommand_from $argv\nend\n"
    )
}

/// Returns a copy of the command with just what a user may type. Given the original, clap_complete
/// would offer hidden arguments such as secrets, and would not offer a command's flags after its
/// subcommand.
fn as_typed(command: &Command, inherited: &[&Arg]) -> Command {
    let mut arguments: Vec<_> = command.get_arguments().filter(|arg| !arg.is_hide_set()).collect();
    let is_own = |arg: &Arg| command.get_arguments().any(|own| own.get_id() == arg.get_id());
    arguments.extend(inherited.iter().filter(|arg| !is_own(arg)));
    let is_setting = |arg: &&Arg| !matches!(arg.get_action(), ArgAction::Version);
    let flags: Vec<_> =
        arguments.iter().copied().filter(|arg| !arg.is_positional()).filter(is_setting).collect();
    Command::new(command.get_name().to_owned())
        .about(command.get_about().cloned().unwrap_or_default())
        .visible_aliases(command.get_visible_aliases().map(str::to_owned))
        .version(env!("CARGO_PKG_VERSION"))
        .disable_help_flag(true)
        .disable_help_subcommand(true)
        .disable_version_flag(true)
        // In zsh's script, a positional argument would take the place of the subcommands.
        .args(
            arguments
                .into_iter()
                .filter(|arg| !(arg.is_positional() && command.has_subcommands()))
                .map(alone),
        )
        .subcommands(visible_subcommands(command).map(|inner| as_typed(inner, &flags)))
}

/// Returns a copy of `arg` that refers to no other argument, with a hint if its values are paths.
fn alone(arg: &Arg) -> Arg {
    let mut copy = Arg::new(arg.get_id().clone())
        .short(arg.get_short())
        .help(arg.get_help().cloned().unwrap_or_default())
        .action(arg.get_action().clone());
    if let Some(long) = arg.get_long() {
        copy = copy.long(long.to_owned());
    }
    let Some([name, ..]) = arg.get_value_names().filter(|_| arg.get_action().takes_values()) else {
        return copy;
    };
    let hint = match name.as_str() {
        "DIR" => ValueHint::DirPath,
        "FILE" | "PATH" => ValueHint::AnyPath,
        _ if ["file", "exclude"].contains(&arg.get_id().as_str()) => ValueHint::AnyPath,
        _ => ValueHint::Other,
    };
    copy.value_name(name.clone()).value_hint(hint).value_parser(arg.get_value_parser().clone())
}
