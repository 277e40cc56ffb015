//! Gathers a command's settings: from flags, then `OKLOG_*` variables, then a TOML `--config`,
//! then the client config.
//!
//! Each setting is described once, as a clap argument. Variables and config keys are turned into
//! flags, so that all three forms are named and checked alike.

mod alerts;
mod command_line;
mod config;
mod config_reader;
mod flag;
mod grep;

use std::error::Error as _;
use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, Args, Command, FromArgMatches, Parser};
use oklog_server::AlertRule;

pub(crate) use self::alerts::read_alerts;
use self::command_line::CommandLine;
use self::config::Config;
use crate::failure::Failure;
use crate::flags::client::ConnectionArgs;
use crate::process::xdg_folder;

const SYSTEM_CLIENT_CONFIG: &str = "/etc/oklog/client.toml";

/// One value of one argument, from a flag, a variable or a config.
#[derive(Clone, Debug)]
pub(crate) struct Setting {
    arg: Arg,
    /// For a switch, `true` or `false`.
    value: OsString,
}

/// A parsed command line.
pub(crate) struct Parsed<T> {
    pub args: T,
    settings: Vec<Setting>,
    /// The config's `[[source]]` tables.
    sources: Vec<Vec<Setting>>,
    /// The config's `[[alert]]` tables.
    pub alerts: Vec<AlertRule>,
    /// A note for a person at a terminal, about a flag that may not mean what they think.
    pub hint: Option<&'static str>,
}

pub(crate) fn parse<T: Parser>(mut argv: Vec<OsString>) -> Result<Parsed<T>, Failure> {
    let mut root = T::command().args_override_self(true);
    root.build();
    // `oklog` has no settings but those of its subcommands.
    let subcommand = argv.get(1).and_then(|name| root.find_subcommand(name.to_ascii_lowercase()));
    let subcommand = subcommand.filter(|_| root.is_subcommand_required_set());
    let command = subcommand.unwrap_or(&root);
    let line = CommandLine::read(
        &root,
        command,
        argv.split_off(argv.len().min(1 + usize::from(subcommand.is_some()))),
    )?;
    if let Some(subcommand) = subcommand {
        argv[1] = subcommand.get_name().into();
    }

    let mut settings = line.settings;
    let has_positional = line.has_positional;
    let add_unset = |settings: &mut Vec<Setting>, mut lower: Vec<Setting>| {
        lower.retain(|lower| {
            !(is_overridden(command, lower, settings)
                || lower.arg.is_positional() && has_positional)
        });
        settings.extend(lower);
    };
    add_unset(&mut settings, from_environment(command)?);
    let config_path = settings.iter().rfind(|setting| setting.arg.get_id() == "config");
    let config =
        config_path.map(|path| Config::read(Path::new(&path.value), command)).transpose()?;
    let Config { settings: from_config, sources, alerts } = config.unwrap_or_default();
    add_unset(&mut settings, from_config);
    let from_client_config = from_client_config(command, &settings)?;
    add_unset(&mut settings, from_client_config);

    argv.extend(to_flags(&settings));
    argv.extend(
        settings.iter().filter(|s| s.arg.is_positional()).map(|setting| setting.value.clone()),
    );
    argv.extend(line.others);
    let matches = root.try_get_matches_from_mut(argv).map_err(explain)?;
    let args = T::from_arg_matches(&matches).map_err(explain)?;
    let hint =
        (line.looks_inverted && std::io::stderr().is_terminal()).then_some(grep::VERBOSE_HINT);
    Ok(Parsed { args, settings, sources, alerts, hint })
}

impl<T> Parsed<T> {
    /// Parses each `[[source]]` table as an `S`. A table inherits the top level's settings, except
    /// those named in `own_only`.
    pub(crate) fn sources<S: Args + FromArgMatches>(
        &self,
        own_only: &[&str],
    ) -> Result<Vec<S>, Failure> {
        let command =
            S::augment_args(Command::new("source").no_binary_name(true).args_override_self(true));
        let is_known = |setting: &Setting| {
            command.get_arguments().any(|arg| arg.get_id() == setting.arg.get_id())
        };
        let inherited = self
            .settings
            .iter()
            .filter(|s| is_known(s) && !own_only.contains(&s.arg.get_id().as_str()));
        let parse_one = |own: &Vec<Setting>| {
            if let Some(misplaced) = own.iter().find(|setting| !is_known(setting)) {
                let key = key_of(&misplaced.arg);
                return Err(Failure::Usage(format!(
                    "{key} applies to the whole agent; move it above the first [[source]]"
                )));
            }
            let settings: Vec<_> = inherited.clone().cloned().chain(own.clone()).collect();
            let matches =
                command.clone().try_get_matches_from(to_flags(&settings)).map_err(explain)?;
            S::from_arg_matches(&matches).map_err(explain)
        };
        self.sources.iter().map(parse_one).collect()
    }
}

fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

/// Returns the arguments that a variable or a config key can set.
fn settable(command: &Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|arg| {
        is_switch(arg) || is_list(arg) || (arg.get_action().takes_values() && !arg.is_positional())
    })
}

fn key_of(arg: &Arg) -> &str {
    arg.get_long().unwrap_or(arg.get_id().as_str())
}

fn variable_of(arg: &Arg) -> String {
    format!("OKLOG_{}", key_of(arg).to_ascii_uppercase().replace(['-', '.'], "_"))
}

/// Returns whether a setting of higher precedence has the same argument as `lower`, or a
/// conflicting one.
fn is_overridden(command: &Command, lower: &Setting, higher: &[Setting]) -> bool {
    let excludes = |a: &Arg, b: &Arg| command.get_arg_conflicts_with(a).contains(&b);
    higher.iter().any(|higher| {
        higher.arg == lower.arg
            || excludes(&higher.arg, &lower.arg)
            || excludes(&lower.arg, &higher.arg)
    })
}

fn to_flags(settings: &[Setting]) -> Vec<OsString> {
    let mut flags = Vec::new();
    for Setting { arg, value } in settings {
        let Some(long) = arg.get_long() else { continue };
        let mut flag = OsString::from(format!("--{long}"));
        if !is_switch(arg) {
            flag.extend([OsStr::new("="), value]);
        } else if value == "false" {
            flags.retain(|earlier| *earlier != flag);
            continue;
        }
        flags.push(flag);
    }
    flags
}

impl Setting {
    fn new(arg: &Arg, value: &OsStr) -> Result<Self, String> {
        let value = match value.to_ascii_lowercase().to_str() {
            _ if !is_switch(arg) => value,
            Some("true" | "t" | "1" | "yes") => "true".as_ref(),
            Some("false" | "f" | "0" | "no") => "false".as_ref(),
            _ => return Err(format!("{value:?} is not true or false")),
        };
        Ok(Self { arg: arg.clone(), value: value.to_owned() })
    }

    /// As [`Self::new`], but checks the value at once, so that the caller's error can name the
    /// variable or the line that it came from.
    fn checked(arg: &Arg, value: &OsStr) -> Result<Self, String> {
        let alone = Arg::new("value")
            .value_parser(arg.get_value_parser().clone())
            .value_delimiter(arg.get_value_delimiter());
        let command =
            Command::new("setting").no_binary_name(true).arg(alone.action(ArgAction::Append));
        if !is_switch(arg) {
            command
                .try_get_matches_from([OsStr::new("--"), value])
                .map_err(|error| problem(&error))?;
        }
        Self::new(arg, value)
    }
}

/// Reads the client config, which holds the address and credentials that all client commands share.
fn from_client_config(command: &Command, settings: &[Setting]) -> Result<Vec<Setting>, Failure> {
    let is_its_flag = |arg: &Arg| arg.get_id() == "client_config";
    if !command.get_arguments().any(is_its_flag) {
        return Ok(Vec::new());
    }
    let named = settings
        .iter()
        .rfind(|setting| is_its_flag(&setting.arg))
        .map(|setting| PathBuf::from(&setting.value));
    let own =
        xdg_folder("XDG_CONFIG_HOME", ".config").map(|folder| folder.join("oklog/client.toml"));
    let usual = || own.into_iter().chain([SYSTEM_CLIENT_CONFIG.into()]).find(|path| path.exists());
    let Some(path) = named.or_else(usual) else { return Ok(Vec::new()) };
    let mut keys = ConnectionArgs::augment_args(Command::new("client"));
    keys.build();
    Ok(Config::read(&path, &keys)?.settings)
}

/// Reads the `OKLOG_*` variables. Each holds one value, or for a repeatable flag one value on each
/// line.
fn from_environment(command: &Command) -> Result<Vec<Setting>, Failure> {
    let mut settings = Vec::new();
    for arg in settable(command).filter(|arg| !grep::has_no_variable(command, arg)) {
        let name = variable_of(arg);
        let Some(value) = std::env::var_os(&name).filter(|value| !value.is_empty()) else {
            continue;
        };
        let lines = value
            .to_str()
            .filter(|_| is_list(arg))
            .map(|text| text.lines().map(OsStr::new).collect());
        for value in lines.unwrap_or_else(|| vec![&*value]) {
            settings.push(
                Setting::checked(arg, value)
                    .map_err(|error| Failure::Usage(format!("{name}: {error}")))?,
            );
        }
    }
    Ok(settings)
}

/// Describes on one line what is wrong with a value.
fn problem(error: &clap::Error) -> String {
    match (error.source(), error.get(ContextKind::InvalidValue), error.get(ContextKind::ValidValue))
    {
        (Some(cause), ..) => cause.to_string(),
        (None, Some(value), Some(valid)) => format!("\"{value}\" is not one of {valid}"),
        _ => error.kind().to_string(),
    }
}

fn explain(error: clap::Error) -> Failure {
    let has_value =
        error.get(ContextKind::InvalidValue).is_some_and(|value| !value.to_string().is_empty());
    match (error.kind(), error.get(ContextKind::InvalidArg)) {
        (kind @ (ErrorKind::ValueValidation | ErrorKind::InvalidValue), Some(arg))
            if has_value || kind == ErrorKind::ValueValidation =>
        {
            let arg = arg.to_string();
            let name = arg.split(' ').next().filter(|name| name.starts_with('-'));
            Failure::Usage(
                name.map_or_else(|| problem(&error), |name| format!("{name}: {}", problem(&error))),
            )
        }
        _ => Failure::Clap(error),
    }
}
