//! A day in the logs of a made-up shop, with one incident, and more lines as time goes on.
//!
//! The incident: a reloaded config shrinks checkout's database pool. Requests
//! time out there and fail at the gateway, until the change is rolled back.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;
use oklog_agent::SourceSettings;
use oklog_common::time::{Clock, SystemClock, UnixMillis};
use tempfile::TempDir;
use tokio_util::task::AbortOnDropHandle;

pub const INVITATION: &str = "Errors spiked some hours ago. Why? Type ERROR, then ↓, Enter, and c.";

const HISTORY: Duration = Duration::from_secs(24 * 3600);
/// The incident starts just after a multiple of this, so that no edge of a histogram's bucket falls
/// between its cause and the first errors.
const INCIDENT_GRID_MILLIS: u64 = 3_600_000;
const INCIDENT_AGO: Duration = Duration::from_secs(9 * 3600);
const INCIDENT_LENGTH: Duration = Duration::from_secs(14 * 60);
const LIVE_INTERVAL: Duration = Duration::from_millis(400);

struct Service {
    name: &'static str,
    host: &'static str,
}

const SERVICES: [Service; 4] = [
    Service { name: "gateway", host: "edge-1" },
    Service { name: "catalog", host: "app-1" },
    Service { name: "checkout", host: "app-2" },
    Service { name: "payments", host: "app-3" },
];

/// A running demo. Dropping it stops the live lines and removes its folder.
pub struct Demo {
    _writer: AbortOnDropHandle<()>,
    folder: TempDir,
}

struct Shop {
    rng: Rng,
    /// The lines of each service that are not yet written to its file.
    unwritten: [String; 4],
    files: Vec<File>,
}

impl Demo {
    pub fn start() -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix("oklog-demo-").tempdir()?;
        let files = SERVICES.iter().map(|service| File::create(folder.path().join(service.file())));
        let mut shop = Shop {
            rng: Rng::with_seed(1),
            unwritten: Default::default(),
            files: files.collect::<io::Result<_>>()?,
        };
        shop.live_through_history(SystemClock.now());
        shop.write()?;
        let writer = tokio::spawn(async move {
            while shop.write().is_ok() {
                tokio::time::sleep(LIVE_INTERVAL).await;
                shop.request(SystemClock.now(), false);
            }
        });
        Ok(Self { _writer: AbortOnDropHandle::new(writer), folder })
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn sources(&self) -> anyhow::Result<Vec<SourceSettings>> {
        let source = |service: &Service| {
            let mut source = SourceSettings::default();
            source.files =
                vec![self.folder.path().join(service.file()).to_string_lossy().into_owned()];
            source.stream = format!("shop/{}", service.name).parse()?;
            source.labels = vec![
                format!("host={}", service.host).parse()?,
                format!("file=/var/log/shop/{}", service.file()).parse()?,
            ];
            source.timestamp = "auto".to_owned();
            source.multiline = (service.name == "checkout").then(|| "auto".to_owned());
            Ok(source)
        };
        SERVICES.iter().map(source).collect()
    }
}

impl Service {
    fn file(&self) -> String {
        format!("{}.log", self.name)
    }
}

impl Shop {
    fn write(&mut self) -> io::Result<()> {
        let mut pairs = self.files.iter_mut().zip(&mut self.unwritten);
        pairs.try_for_each(|(file, text)| file.write_all(std::mem::take(text).as_bytes()))
    }

    fn live_through_history(&mut self, now: UnixMillis) {
        let hour =
            now.saturating_sub(INCIDENT_AGO).get() / INCIDENT_GRID_MILLIS * INCIDENT_GRID_MILLIS;
        let start = UnixMillis::new(hour + 131_000);
        let end = start.saturating_add(INCIDENT_LENGTH);
        let (mut time, mut was_failing) = (now.saturating_sub(HISTORY), false);
        while time < now {
            let is_failing = (start..end).contains(&time);
            if is_failing != std::mem::replace(&mut was_failing, is_failing) {
                let (change, release) = if is_failing {
                    ("50 -> 5", "release 412")
                } else {
                    ("5 -> 50", "rollback to 411")
                };
                self.log(
                    2,
                    time,
                    "WARN",
                    format_args!("config reloaded: db.pool.max {change} ({release})"),
                );
            }
            // Rare, harmless errors are kept away from the incident, so that the incident's first
            // error stands out.
            if self.rng.u32(..500) == 0 && time.get().abs_diff(hour) > 3 * INCIDENT_GRID_MILLIS / 2
            {
                self.log(1, time, "ERROR", format_args!("thumbnail missing, using the default"));
            }
            self.request(time, is_failing);
            // The shop is busier by day than by night.
            let day = (time.get() % 86_400_000) as f64 / 86_400_000.0 * std::f64::consts::TAU;
            let pause = self.rng.f64() * (3200.0 + 1800.0 * day.cos());
            time = time.saturating_add(Duration::from_millis(10 + pause as u64));
        }
    }

    fn log(
        &mut self,
        service: usize,
        time: UnixMillis,
        level: &str,
        message: std::fmt::Arguments<'_>,
    ) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.unwritten[service], "{time} {level:5} {message}");
    }

    fn request(&mut self, time: UnixMillis, is_failing: bool) {
        let (trace, item, millis) = (
            format!("{:016x}", self.rng.u64(..)),
            self.rng.u32(1000..9999),
            4 + self.rng.u32(..12).pow(2),
        );
        let later = |steps| time.saturating_add(Duration::from_millis(steps));
        let (request, status) = if self.rng.u8(..3) > 0 && !(is_failing && self.rng.bool()) {
            let cache = if self.rng.u8(..5) == 0 { "miss" } else { "hit" };
            self.log(
                1,
                time,
                "INFO",
                format_args!(
                    "product loaded id={item} cache={cache} took={millis}ms trace_id={trace}"
                ),
            );
            (format!("GET /products/{item}"), 200)
        } else if is_failing {
            let frames = "\tat shop.db.Pool.acquire(Pool.java:88)\n\tat shop.checkout.Orders.place(Orders.java:141)";
            let exception = "java.sql.SQLTimeoutException: no free connection after 3000 ms";
            self.log(
                2,
                later(1),
                "ERROR",
                format_args!("cannot place order={item} trace_id={trace}\n{exception}\n{frames}"),
            );
            ("POST /orders".to_owned(), 502)
        } else {
            let amount = self.rng.u32(500..20_000);
            let _ = writeln!(
                self.unwritten[3],
                r#"{{"time":"{time}","level":"info","msg":"card charged","order":{item},"amount":{{"cents":{amount},"currency":"EUR"}},"trace_id":"{trace}"}}"#
            );
            self.log(
                2,
                later(1),
                "INFO",
                format_args!("order placed order={item} took={millis}ms trace_id={trace}"),
            );
            ("POST /orders".to_owned(), 201)
        };
        let (level, client) = (if status == 502 { "ERROR" } else { "INFO" }, self.rng.u8(1..255));
        self.log(
            0,
            later(2),
            level,
            format_args!("{request} {status} client=203.0.113.{client} trace_id={trace}"),
        );
    }
}
