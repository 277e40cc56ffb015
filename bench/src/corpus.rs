//! A deterministic, synthetic log corpus.
//!
//! Five formats are interleaved in bursts: JSON, logfmt, nginx, Java with stack
//! traces, and syslog. Trace IDs, UUIDs and addresses are random, so the text
//! compresses about as badly as microservice logs do. No two lines are equal,
//! stack frames aside. Ten `FATAL` lines, evenly spread, are the rare ones to search for.

use std::io::Write;

use crate::random::Random;
use crate::sample::Sample;

pub(crate) const TRACE_ID: &str = "7f3a9c1e5b2d48e6a0c4f19d3b7e6a52";

const SERVICES: [&str; 12] = [
    "gateway",
    "checkout",
    "catalog",
    "search",
    "auth",
    "cart",
    "billing",
    "shipping",
    "inventory",
    "mailer",
    "reviews",
    "pricing",
];
const NOUNS: [&str; 16] = [
    "orders",
    "items",
    "users",
    "sessions",
    "carts",
    "invoices",
    "products",
    "addresses",
    "coupons",
    "refunds",
    "parcels",
    "tokens",
    "images",
    "reports",
    "events",
    "quotes",
];
const MESSAGES: [&str; 16] = [
    "request completed",
    "cache hit",
    "cache miss, loading from database",
    "query executed",
    "published message to queue",
    "token validated",
    "acquired connection from pool",
    "calling upstream service",
    "rate limit bucket refilled",
    "feature flag evaluated",
    "job scheduled",
    "job finished",
    "wrote batch to storage",
    "session refreshed",
    "health check passed",
    "configuration unchanged",
];
const TROUBLES: [&str; 6] = [
    "upstream timeout after retry",
    "connection reset by peer",
    "deadline exceeded",
    "duplicate key value violates unique constraint",
    "circuit breaker open",
    "too many open connections",
];
const AGENTS: [&str; 5] = [
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Mobile/15E148",
    "Mozilla/5.0 (X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0",
    "okhttp/4.12.0",
    "kube-probe/1.31",
];
const METHODS: [&str; 5] = ["GET", "GET", "POST", "PUT", "DELETE"];
const STATUSES: [u32; 10] = [200, 200, 200, 200, 201, 204, 304, 404, 401, 502];

fn clock(micros: u64) -> String {
    let seconds = micros / 1_000_000;
    format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

fn line(out: &mut Vec<u8>, r: &mut Random, format: u64, service: &str, trace: &str, micros: u64) {
    let (time, fraction) = (clock(micros), micros % 1_000_000);
    let (level, message) = match r.below(1000) {
        0..=7 => ("ERROR", r.pick(&TROUBLES)),
        8..=37 => ("WARN", r.pick(&TROUBLES)),
        38..=237 => ("DEBUG", r.pick(&MESSAGES)),
        _ => ("INFO", r.pick(&MESSAGES)),
    };
    let (noun, method, status) = (r.pick(&NOUNS), r.pick(&METHODS), r.pick(&STATUSES));
    let (item, millis, user) = (r.skewed(9_000_000), r.skewed(4000), 100_000 + r.skewed(800_000));
    let written = match format {
        0..=3 => writeln!(
            out,
            "{{\"ts\":\"2026-01-15T{time}.{fraction:06}Z\",\"level\":\"{level}\",\"service\":\"{service}\",\"msg\":\"{message}\",\"trace_id\":\"{trace}\",\"span_id\":\"{:016x}\",\"user_id\":{user},\"method\":\"{method}\",\"path\":\"/api/v2/{noun}/{item}\",\"status\":{status},\"duration_ms\":{millis}}}",
            r.next()
        ),
        4..=5 => writeln!(
            out,
            "ts=2026-01-15T{time}.{fraction:06}Z level={level} caller={noun}.go:{} service={service} msg=\"{message}\" trace_id={trace} key={noun}:{item} took={millis}ms",
            40 + r.skewed(12) * 17
        ),
        6..=7 => writeln!(
            out,
            "{} - - [15/Jan/2026:{time} +0000] \"{method} /api/v2/{noun}/{item} HTTP/1.1\" {status} {} \"https://shop.example.com/{}\" \"{}\" rt=0.{:03} request_id={}",
            r.address(),
            r.skewed(90_000),
            r.pick(&NOUNS),
            r.pick(&AGENTS),
            millis % 1000,
            r.uuid()
        ),
        8 => writeln!(
            out,
            "2026-01-15 {time},{fraction:06} {level:5} [pool-{}-thread-{}] com.example.{service}.{noun}.Handler - {message} for customer {user} in {millis} ms",
            1 + r.skewed(4),
            1 + r.below(32)
        ),
        _ => writeln!(
            out,
            "Jan 15 {time}.{fraction:06} {service}-{:02} sshd[{}]: Accepted publickey for deploy from {} port {} ssh2",
            r.skewed(40),
            1000 + r.below(60_000),
            r.address(),
            32_768 + r.below(28_000)
        ),
    };
    written.expect("writing to memory cannot fail");
    if format == 8 && level == "ERROR" {
        out.extend(format!("java.lang.IllegalStateException: {message}\n").bytes());
        for depth in 0..4 + r.below(12) {
            let noun = NOUNS[(depth as usize + service.len()) % NOUNS.len()];
            out.extend(
                format!(
                    "\tat com.example.{service}.{noun}.Handler.run(Handler.java:{})\n",
                    31 + depth * 13
                )
                .bytes(),
            );
        }
    }
}

/// Adds a few lines of one format and service.
fn add_burst(burst: &mut Vec<u8>, r: &mut Random, micros: &mut u64) {
    let (format, service) = (r.below(10), r.pick(&SERVICES));
    for _ in 0..1 + r.below(8) {
        let trace = format!("{:016x}{:016x}", r.next(), r.next());
        for _ in 0..1 + r.below(6) {
            *micros += 1 + r.below(800);
            line(burst, r, format, service, &trace, *micros);
        }
    }
}

/// Writes the corpus. If `samples` is not empty, the lines are derived from those logs.
pub(crate) fn write(
    out: &mut impl Write,
    mebibytes: u64,
    seed: u64,
    samples: &mut [Sample],
) -> std::io::Result<()> {
    let size = mebibytes << 20;
    let mut r = Random::new(seed);
    let (mut written, mut micros, mut next_rare, mut burst) = (0, 0, size / 20, Vec::new());
    while written < size {
        match samples.len() as u64 {
            0 => add_burst(&mut burst, &mut r, &mut micros),
            count => samples[r.below(count) as usize].add_burst(&mut burst, &mut r),
        }
        if written >= next_rare {
            next_rare += size / 10;
            writeln!(
                burst,
                "ts=2026-01-15T{}.{:06}Z level=FATAL service=billing msg=\"ledger checksum mismatch\" err=LedgerChecksumException trace_id=7f3a9c1e5b2d48e6a0c4f19d3b7e6a52 peer=10.251.73.220 shard={}",
                clock(micros),
                micros % 1_000_000,
                r.below(64)
            )?;
        }
        out.write_all(&burst)?;
        written += burst.len() as u64;
        burst.clear();
    }
    out.flush()
}
