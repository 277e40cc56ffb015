//! A program in a pseudo-terminal, with an emulator that keeps its screen.

use std::io::{Read, Write};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use anyhow::Context;
use portable_pty::{Child, CommandBuilder, PtySize, native_pty_system};

const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Terminal {
    child: Box<dyn Child + Send + Sync>,
    keys: Box<dyn Write + Send>,
    output: Receiver<Vec<u8>>,
    parser: vt100::Parser,
}

impl Terminal {
    pub(crate) fn start(
        command: &Command,
        cols: u16,
        rows: u16,
        home: &Path,
    ) -> anyhow::Result<Self> {
        let pair = native_pty_system().openpty(PtySize { rows, cols, ..PtySize::default() })?;
        let mut builder = CommandBuilder::new(command.get_program());
        builder.args(command.get_args());
        builder.env_clear();
        builder.env("TERM", "xterm-256color");
        builder.env("HOME", home);
        let child = pair.slave.spawn_command(builder)?;
        let (mut reader, (sender, output)) = (pair.master.try_clone_reader()?, channel());
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(read @ 1..) = reader.read(&mut buffer)
                && sender.send(buffer[..read].to_vec()).is_ok()
            {}
        });
        Ok(Self {
            child,
            keys: pair.master.take_writer()?,
            output,
            parser: vt100::Parser::new(rows.try_into()?, cols.try_into()?, 0),
        })
    }

    pub(crate) fn process_id(&self) -> u32 {
        self.child.process_id().unwrap_or_default()
    }

    pub(crate) fn screen(&self) -> &vt100::Screen {
        self.parser.screen()
    }

    /// Presses the keys, and returns how long it takes until the screen is as wanted.
    pub(crate) fn press_until(
        &mut self,
        keys: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> anyhow::Result<Duration> {
        self.watch_for(Duration::ZERO);
        let started = Instant::now();
        self.keys.write_all(keys.as_bytes())?;
        while !is_wanted(&self.screen().contents()) {
            let bytes = self.output.recv_timeout(WAIT_TIMEOUT.saturating_sub(started.elapsed()));
            self.parser.process(&bytes.with_context(|| {
                format!("after {keys:?} the screen stays:\n{}", self.screen().contents())
            })?);
            self.watch_for(Duration::ZERO);
        }
        Ok(started.elapsed())
    }

    /// Takes in what the program writes for this long.
    pub(crate) fn watch_for(&mut self, duration: Duration) {
        let deadline = Instant::now() + duration;
        while let Ok(bytes) =
            self.output.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            self.parser.process(&bytes);
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // The process may have ended by itself.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
