//! `oklog-agent`, which is also `oklog forward`.

mod args;
mod check;
mod status;

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use oklog_agent::{Agent, AgentSettings};
use tokio::signal::unix::{SignalKind, signal};

use self::args::AgentAction;
pub(crate) use self::args::AgentArgs;
use crate::arguments::Parsed;
use crate::failure::{Failure, Outcome};
use crate::process::{self, StopSignals};
use crate::systemd::Systemd;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Reads the flags, the variables and the config afresh on each call.
type Load<'a> = &'a dyn Fn() -> Result<Parsed<AgentArgs>, Failure>;

pub(crate) fn run(load: Load<'_>) -> Outcome {
    let parsed = load()?;
    if let Some(AgentAction::Status(flags)) = &parsed.args.action {
        return status::run(&parsed.args.status_dirs(), flags);
    }
    let settings = args::settings(&parsed)?;
    if let Some(AgentAction::Check(flags)) = &parsed.args.action {
        return check::run(&settings, flags);
    }
    settings.validate().map_err(Failure::usage)?;

    let bar = (parsed.args.once && std::io::stderr().is_terminal()).then(progress_bar);
    let log_bar = bar.clone();
    process::log_to(move || AboveBar(log_bar.clone()), parsed.args.debug);
    process::raise_descriptor_limit();
    if settings.sources.iter().any(|source| source.stdin) && std::io::stdin().is_terminal() {
        tracing::info!("reading lines from the terminal until Ctrl-D; to follow files, use --file");
    }
    process::run_single_threaded(ship(settings, load, bar))?
}

async fn ship(settings: AgentSettings, load: Load<'_>, bar: Option<ProgressBar>) -> Outcome {
    let (mut stop, mut hangup) = (StopSignals::catch()?, signal(SignalKind::hangup())?);
    let mut agent = Agent::start(settings).await?;
    let systemd = Systemd::ready();
    loop {
        tokio::select! {
            () = agent.finished() => break,
            () = stop.received() => break,
            // A worker that dies ends the loop, so an agent that is still in it is healthy.
            () = systemd.feed_watchdog(|| true) => {}
            _ = hangup.recv() => systemd.reload(|| load().and_then(|parsed| Ok(agent.reload(args::settings(&parsed)?)?))),
            () = tokio::time::sleep(PROGRESS_INTERVAL), if bar.is_some() => bar.iter().for_each(|bar| show(bar, &agent)),
        }
    }
    systemd.stopping();
    if let Some(bar) = bar {
        show(&bar, &agent);
        bar.abandon();
    }
    Ok(agent.stop().await?)
}

fn progress_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} read, {msg} ({elapsed})");
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn show(bar: &ProgressBar, agent: &Agent) {
    let progress = agent.progress();
    bar.set_length(progress.read_bytes + progress.unread_bytes);
    bar.set_position(progress.read_bytes);
    bar.set_message(format!("{} records acknowledged", progress.sent_records));
}

/// Writes to stderr without breaking the progress bar.
struct AboveBar(Option<ProgressBar>);

impl std::io::Write for AboveBar {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let write = || std::io::stderr().write(bytes);
        self.0.as_ref().map_or_else(write, |bar| bar.suspend(write))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
