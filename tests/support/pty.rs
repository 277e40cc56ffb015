//! A program in a pseudo-terminal, and the screen that a terminal would show.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};
use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

struct Output {
    parser: vt100::Parser,
    raw: Vec<u8>,
}

pub(crate) struct Pty {
    child: Box<dyn Child + Send + Sync>,
    master: Box<dyn MasterPty + Send>,
    keys: Box<dyn Write + Send>,
    output: Arc<Mutex<Output>>,
    first_settings: String,
}

/// Returns a size of at least two cells, because the emulator needs room for a wide character.
fn cells(count: u16) -> std::num::NonZero<u16> {
    count.max(2).try_into().unwrap()
}

impl Pty {
    /// Starts a program in an 80×24 terminal, with `home` as its home and working folder.
    pub(crate) fn start(program: &str, args: &[&str], home: &Path) -> Self {
        let pair = native_pty_system()
            .openpty(PtySize { rows: 24, cols: 80, ..PtySize::default() })
            .unwrap();
        let first_settings = format!("{:?}", pair.master.get_termios());
        let mut command = CommandBuilder::new(program);
        command.env_clear();
        command.args(args);
        command.cwd(home);
        command.env("OKLOG_CLIENT_CONFIG", "/dev/null");
        [("HOME", home), ("TMPDIR", home), ("TERM", "xterm".as_ref()), ("TZ", "UTC".as_ref())]
            .iter()
            .for_each(|(k, v)| command.env(k, v));
        let child = pair.slave.spawn_command(command).unwrap();

        let output = Arc::new(Mutex::new(Output {
            parser: vt100::Parser::new(cells(24), cells(80), 0),
            raw: Vec::new(),
        }));
        let (shared, mut reader) = (Arc::clone(&output), pair.master.try_clone_reader().unwrap());
        std::thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Ok(read @ 1..) = reader.read(&mut buffer) {
                let mut output = shared.lock().unwrap();
                output.parser.process(&buffer[..read]);
                output.raw.extend_from_slice(&buffer[..read]);
            }
        });
        Self {
            child,
            keys: pair.master.take_writer().unwrap(),
            master: pair.master,
            output,
            first_settings,
        }
    }

    pub(crate) fn press(&mut self, keys: &str) {
        self.keys.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits until the screen holds `text`, and returns it.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> String {
        eventually(|| {
            let screen = self.output.lock().unwrap().parser.screen().contents();
            if screen.contains(text) {
                Ok(screen)
            } else {
                Err(format!("for {text:?} in\n{screen}"))
            }
        })
    }

    /// Returns all that the program has written, including escape codes.
    pub(crate) fn raw(&self) -> String {
        String::from_utf8_lossy(&self.output.lock().unwrap().raw).into_owned()
    }

    pub(crate) fn resize(&self, cols: u16, rows: u16) {
        self.output.lock().unwrap().parser.screen_mut().set_size(cells(rows), cells(cols));
        self.master.resize(PtySize { rows, cols, ..PtySize::default() }).unwrap();
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.process_id().unwrap() as i32).unwrap(), signal)
            .unwrap();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        std::fs::read_to_string(format!("/proc/{}/stat", self.child.process_id().unwrap()))
            .unwrap()
            .contains(") T ")
    }

    /// Returns whether the program has restored the terminal to its initial state.
    pub(crate) fn is_restored(&self) -> bool {
        let output = self.output.lock().unwrap();
        let screen = output.parser.screen();
        !screen.alternate_screen()
            && !screen.hide_cursor()
            && !screen.bracketed_paste()
            && screen.mouse_protocol_mode() == vt100::MouseProtocolMode::None
            && format!("{:?}", self.master.get_termios()) == self.first_settings
    }

    /// Waits for exit status 0, and for the terminal to be restored.
    #[track_caller]
    pub(crate) fn wait_for_clean_exit(&mut self) {
        let status =
            eventually(|| self.child.try_wait().unwrap().ok_or_else(|| "for an exit".to_owned()));
        assert!(status.success(), "{status}: {}", self.raw());
        super::wait_until("the terminal is restored", || self.is_restored());
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            self.signal(Signal::KILL);
            let _ = self.child.wait();
        }
    }
}
