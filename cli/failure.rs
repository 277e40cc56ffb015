//! How a command can end, and the exit status of each way.

use std::io::{self, Write};
use std::process::ExitCode;

use oklog_common::client::ClientError;
use oklog_common::visible::Visible;
use oklog_query::BadExpression;
use oklog_tasks::TaskError;

pub(crate) type Outcome = Result<(), Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    /// Status 1.
    Error(anyhow::Error),
    /// Status 1, with no message: `oklog grep` selected no record.
    NoMatch,
    /// Status 2: the command line or the settings are wrong.
    Usage(String),
    /// Status 2: a `--where` expression is wrong.
    Expression(BadExpression),
    /// Status 3: what was printed may lack records, for these reasons.
    Partial(Vec<String>),
    /// Help, the version, or a usage error, all of which clap prints itself.
    Clap(clap::Error),
}

impl Failure {
    pub(crate) fn usage(message: impl std::fmt::Display) -> Self {
        Self::Usage(format!("{message:#}"))
    }

    /// Returns whether the reader of the output has gone, which is a normal ending.
    pub(crate) fn is_closed_pipe(&self) -> bool {
        let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        matches!(self, Self::Error(error) if error.downcast_ref().is_some_and(is_closed))
    }

    /// Returns the failure and its causes on one line.
    pub(crate) fn message(&self) -> String {
        match self {
            Self::Error(error) => format!("{error:#}"),
            Self::NoMatch => "no record matches".to_owned(),
            Self::Usage(message) => message.clone(),
            Self::Expression(error) => format!("where: {error}"),
            Self::Partial(problems) => format!("the answer is partial: {}", problems.join("; ")),
            Self::Clap(error) => error.to_string().lines().next().unwrap_or_default().to_owned(),
        }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Error(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Error(error.into())
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Refused(message) => Self::Usage(message),
            other => Self::Error(other.into()),
        }
    }
}

impl From<TaskError> for Failure {
    fn from(error: TaskError) -> Self {
        match error {
            TaskError::Request(error) => error.into(),
            TaskError::Other(error) => error.into(),
        }
    }
}

/// Writes a line to stderr. Errors are ignored, because there is nowhere else to report them.
pub(crate) fn tell(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub(crate) fn exit_status(program: &str, outcome: Outcome) -> ExitCode {
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    let status = match &failure {
        Failure::Clap(error) => {
            let _ = error.print();
            return ExitCode::from(error.exit_code() as u8);
        }
        Failure::Error(_) if failure.is_closed_pipe() => return ExitCode::SUCCESS,
        Failure::NoMatch => return ExitCode::FAILURE,
        Failure::Expression(error) => {
            tell(format_args!("{program}: --where: {}", error.with_caret()));
            return ExitCode::from(2);
        }
        Failure::Error(_) => 1,
        Failure::Usage(_) => 2,
        Failure::Partial(_) => 3,
    };
    tell(format_args!("{program}: {}", Visible::line(&failure.message())));
    ExitCode::from(status)
}
