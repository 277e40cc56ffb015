//! Connects the state to the world: a terminal, a server and a history file.
//!
//! One thread updates and draws, and never waits for the network. Keys, signals
//! and replies all reach it through one bounded channel.

mod history;
mod requests;
mod terminal;

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::ensure;
use crossterm::event::{Event, KeyEventKind};
use oklog_common::address::Address;
use oklog_common::client::{Client, Credentials};
use oklog_common::query::Query;
use oklog_common::time::{Clock, SystemClock, local_zone};
use ratatui::layout::Size;
use rustix::process::Signal;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use self::terminal::Screen;
use crate::app::{App, Effect, Message, Slot, Start};
use crate::range::TimeRange;
use crate::view::{self, Theme};

const MAX_QUEUED_INPUTS: usize = 16;
/// The longest time spent on queued messages before the screen is drawn.
const MAX_DRAW_DELAY: Duration = Duration::from_millis(5);

/// How the UI starts.
#[derive(Debug)]
#[non_exhaustive]
pub struct Options {
    pub stores: Vec<Address>,
    pub credentials: Credentials,
    /// With a pattern, the UI opens on its records. The query's own range is not used.
    pub query: Query,
    pub range: TimeRange,
    /// Where typed patterns are kept between runs.
    pub history_file: Option<PathBuf>,
    pub notices: Notices,
}

impl Options {
    pub fn new(stores: Vec<Address>, query: Query, range: TimeRange) -> Self {
        Self {
            stores,
            credentials: Credentials::default(),
            query,
            range,
            history_file: None,
            notices: Notices::default(),
        }
    }
}

/// A way for the program around the UI to show a line in it.
#[derive(Clone, Debug, Default)]
pub struct Notices(Arc<Mutex<NoticeState>>);

#[derive(Debug, Default)]
struct NoticeState {
    sender: Option<mpsc::Sender<Inbound>>,
    /// The last notice from before the UI started.
    early: Option<String>,
}

impl Notices {
    /// Shows the line until the next key. The line is dropped if the UI is busy.
    pub fn show(&self, line: &str) {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match &state.sender {
            Some(sender) => _ = sender.try_send(Inbound::Message(Message::Notice(line.to_owned()))),
            None => state.early = Some(line.to_owned()),
        }
    }

    fn connect(&self, sender: &mpsc::Sender<Inbound>) {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.sender = Some(sender.clone());
        let early = state.early.take();
        drop(state);
        early.inspect(|line| self.show(line));
    }
}

#[derive(Debug)]
enum Inbound {
    Message(Message),
    /// An effect that a signal, or the loss of the terminal, calls for.
    Effect(Effect),
}

struct Session {
    screen: Screen,
    runtime: Runtime,
    client: Client,
    sender: mpsc::Sender<Inbound>,
    tasks: HashMap<Slot, AbortOnDropHandle<()>>,
    history_file: Option<PathBuf>,
}

/// Runs the UI until the user quits. It blocks, so call it outside any async runtime.
pub fn run(options: Options) -> anyhow::Result<()> {
    ensure!(
        io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb"),
        "this needs a terminal; in a script or a pipe, use `oklog query`"
    );
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let (sender, mut inputs) = mpsc::channel(MAX_QUEUED_INPUTS);
    forward_signals(&runtime, &sender)?;
    options.notices.connect(&sender);
    let client = Client::new(&options.stores, &options.credentials)?;
    let history = options.history_file.as_deref().map(history::load).unwrap_or_default();

    let screen = Screen::enter()?;
    forward_keys(sender.clone())?;
    let Options { stores, query, range, history_file, .. } = options;
    let start = Start {
        query,
        range,
        stores,
        zone: local_zone(),
        history,
        size: screen.size()?,
        now: SystemClock.now(),
    };
    let mut session =
        Session { screen, runtime, client, sender, tasks: HashMap::new(), history_file };
    let outcome = session.serve(App::new(start), &mut inputs);
    drop((session.screen, session.tasks));
    session.runtime.shutdown_background();
    outcome
}

impl Session {
    fn serve(&mut self, mut app: App, inputs: &mut mpsc::Receiver<Inbound>) -> anyhow::Result<()> {
        let theme = Theme::new(std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()));
        let mut effects = app.take_effects();
        loop {
            for effect in effects.drain(..) {
                if effect == Effect::Quit {
                    return Ok(());
                }
                self.carry_out(effect)?;
            }
            // The size is read each time, because a resize during Ctrl-Z sends no event.
            let size = self.screen.size()?;
            if size != app.size {
                app.update(Message::Resize(size), SystemClock.now());
            }
            self.screen.draw(|frame| view::draw(frame, &app, &theme))?;

            let mut next = inputs.blocking_recv();
            let started = Instant::now();
            while let Some(input) = next {
                match input {
                    Inbound::Message(message) => app.update(message, SystemClock.now()),
                    Inbound::Effect(effect) => effects.push(effect),
                }
                next =
                    (started.elapsed() < MAX_DRAW_DELAY).then(|| inputs.try_recv().ok()).flatten();
            }
            effects.extend(app.take_effects());
        }
    }

    fn carry_out(&mut self, effect: Effect) -> io::Result<()> {
        match effect {
            Effect::Start(ticket, request) => {
                let work =
                    requests::answer(self.client.clone(), ticket, *request, self.sender.clone());
                self.tasks.insert(ticket.slot, AbortOnDropHandle::new(self.runtime.spawn(work)));
            }
            Effect::Cancel(slot) => _ = self.tasks.remove(&slot),
            Effect::Copy(bytes) => self.screen.copy(&bytes)?,
            // A history that cannot be saved is no reason to stop a search.
            Effect::Remember(pattern) => {
                _ = self.history_file.as_deref().map(|path| history::add(path, &pattern))
            }
            Effect::CaptureMouse(captures) => self.screen.capture_mouse(captures)?,
            Effect::Redraw => self.screen.clear()?,
            Effect::Suspend => self.screen.suspend()?,
            Effect::Quit => {}
        }
        Ok(())
    }
}

fn forward_signals(runtime: &Runtime, sender: &mpsc::Sender<Inbound>) -> io::Result<()> {
    let _entered = runtime.enter();
    let quits =
        [Signal::TERM, Signal::INT, Signal::HUP, Signal::QUIT].map(|number| (number, Effect::Quit));
    for (number, effect) in quits.into_iter().chain([(Signal::TSTP, Effect::Suspend)]) {
        let (mut stream, sender) = (signal(SignalKind::from_raw(number.as_raw()))?, sender.clone());
        runtime.spawn(async move {
            while stream.recv().await.is_some()
                && sender.send(Inbound::Effect(effect.clone())).await.is_ok()
            {}
        });
    }
    Ok(())
}

fn forward_keys(sender: mpsc::Sender<Inbound>) -> io::Result<()> {
    let forward = move || {
        while let Ok(event) = crossterm::event::read() {
            let message = match event {
                Event::Key(key) if key.kind != KeyEventKind::Release => Message::Key(key),
                Event::Paste(text) => Message::Paste(text),
                Event::Mouse(event) => Message::Mouse(event),
                Event::Resize(width, height) => Message::Resize(Size::new(width, height)),
                _ => continue,
            };
            if sender.blocking_send(Inbound::Message(message)).is_err() {
                return;
            }
        }
        let _ = sender.blocking_send(Inbound::Effect(Effect::Quit));
    };
    std::thread::Builder::new().name("keys".into()).spawn(forward).map(drop)
}
