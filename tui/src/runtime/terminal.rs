//! Takes the terminal over, and gives it back: on any exit, on a panic and on Ctrl-Z.

use std::io::{self, BufWriter, Stdout, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine;
use crossterm::event::{DisableBracketedPaste, EnableBracketedPaste};
use crossterm::terminal::{
    EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode,
};
use crossterm::{cursor, execute};
use ratatui::backend::CrosstermBackend;
use ratatui::layout::Size;
use ratatui::{Frame, Terminal};
use rustix::process::{Signal, getpid, kill_process};

/// Turns on reports of buttons and drags. crossterm's own command also asks for every movement,
/// which floods a slow link.
const MOUSE_ON: &str = "\x1b[?1002h\x1b[?1006h";
const MOUSE_OFF: &str = "\x1b[?1006l\x1b[?1002l";
/// Large enough that a whole frame goes out in one write.
const OUTPUT_BUFFER_BYTES: usize = 256 << 10;

static IS_TAKEN: AtomicBool = AtomicBool::new(false);

/// The terminal while the UI owns it. Dropping this restores the terminal.
pub(super) struct Screen {
    terminal: Terminal<CrosstermBackend<BufWriter<Stdout>>>,
    captures_mouse: bool,
}

fn restore() {
    if IS_TAKEN.swap(false, Ordering::SeqCst) {
        // If the terminal is gone, there is nothing to restore.
        let _ = write!(io::stdout(), "{MOUSE_OFF}");
        let _ = execute!(io::stdout(), DisableBracketedPaste, LeaveAlternateScreen, cursor::Show);
        let _ = disable_raw_mode();
    }
}

impl Screen {
    pub(super) fn enter() -> io::Result<Self> {
        let earlier_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let had_screen = IS_TAKEN.load(Ordering::SeqCst);
            restore();
            earlier_hook(panic);
            if had_screen {
                // Whichever thread panicked, the UI cannot go on without its screen.
                std::process::exit(101);
            }
        }));
        let backend =
            CrosstermBackend::new(BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, io::stdout()));
        let mut screen = Self { terminal: Terminal::new(backend)?, captures_mouse: true };
        screen.take()?;
        Ok(screen)
    }

    fn take(&mut self) -> io::Result<()> {
        enable_raw_mode()?;
        IS_TAKEN.store(true, Ordering::SeqCst);
        execute!(io::stdout(), EnterAlternateScreen, EnableBracketedPaste)?;
        self.capture_mouse(self.captures_mouse)?;
        self.clear()
    }

    pub(super) fn size(&self) -> io::Result<Size> {
        self.terminal.size()
    }

    pub(super) fn draw(&mut self, draw: impl FnOnce(&mut Frame<'_>)) -> io::Result<()> {
        self.terminal.draw(draw).map(drop)
    }

    /// Clears the screen, so that the next frame is drawn in full.
    pub(super) fn clear(&mut self) -> io::Result<()> {
        // Unlike `Terminal::clear`, this asks the terminal nothing, so it cannot wait for an
        // answer.
        self.terminal.resize(self.size()?.into())
    }

    pub(super) fn capture_mouse(&mut self, captures: bool) -> io::Result<()> {
        self.captures_mouse = captures;
        send(if captures { MOUSE_ON } else { MOUSE_OFF })
    }

    /// Copies to the clipboard with OSC 52, which reaches the user's own clipboard even over SSH.
    pub(super) fn copy(&mut self, bytes: &[u8]) -> io::Result<()> {
        send(&format!("\x1b]52;c;{}\x07", base64::engine::general_purpose::STANDARD.encode(bytes)))
    }

    /// Restores the terminal and stops the process. Returns when the process is continued.
    pub(super) fn suspend(&mut self) -> io::Result<()> {
        restore();
        // SIGTSTP is caught, so it would not stop anything.
        kill_process(getpid(), Signal::STOP)?;
        self.take()
    }
}

fn send(codes: &str) -> io::Result<()> {
    let mut stdout = io::stdout();
    stdout.write_all(codes.as_bytes())?;
    stdout.flush()
}

impl Drop for Screen {
    fn drop(&mut self) {
        restore();
    }
}
