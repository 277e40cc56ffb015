//! Files in gzip, zstd, xz and bzip2.

use std::io::Read;

use crate::support::*;

pub(super) const EXTENSIONS: [&str; 4] = ["gz", "zst", "xz", "bz2"];

/// Compresses `text` as one stream, in the format that `extension` names.
pub(super) fn pack(extension: &str, text: impl AsRef<[u8]>) -> Vec<u8> {
    let (text, mut packed) = (text.as_ref(), Vec::new());
    match extension {
        "gz" => return gzip(text),
        "zst" => return zstd::encode_all(text, 1).unwrap(),
        "xz" => liblzma::read::XzEncoder::new(text, 0).read_to_end(&mut packed),
        _ => bzip2::read::BzEncoder::new(text, bzip2::Compression::fast()).read_to_end(&mut packed),
    }
    .unwrap();
    packed
}

/// Replaces `name` by `to`, whose extension gives the format.
pub(super) fn compress(host: &Host, name: &str, to: &str) {
    let text = std::fs::read(host.path(name)).unwrap();
    host.append(to, pack(to.rsplit('.').next().unwrap(), text));
    host.remove(name);
}

#[test]
fn logs_that_are_rotated_and_compressed_while_the_agent_is_stopped_are_read_once() {
    for glob in ["app.log", "app.log*"] {
        let (server, host) = (Server::start(), Host::new());
        host.append("app.log", "start\n");
        let mut expected = vec!["start".to_owned()];
        for (day, extension) in EXTENSIONS.iter().enumerate() {
            assert_eq!(host.ship(server.fast, &["--file", glob]).stderr, "");
            for hour in 0..2 {
                expected.push(format!("{extension} {hour}"));
                host.append_lines("app.log", &expected[expected.len() - 1..]);
                compress(&host, "app.log", &format!("app.log-2026011{day}0{hour}.{extension}"));
            }
            expected.push(format!("after {extension}"));
            host.append_lines("app.log", &expected[expected.len() - 1..]);
        }
        assert_eq!(host.ship(server.fast, &["--file", glob]).stderr, "");
        assert_eq!(server.lines(), expected);
    }
}

#[test]
fn several_streams_and_padding_are_read_whatever_the_name() {
    let (server, host) = (Server::start(), Host::new());
    let skippable_frame = b"\x50\x2a\x4d\x18\x04\0\0\0four";
    for (index, extension) in EXTENSIONS.iter().enumerate() {
        let first = index as u32 * 20_000;
        let text = text_of(&numbered(first..first + 20_000));
        let (head, tail) = text.split_at(100_001);
        let name = format!("archive-{extension}");
        host.append(&name, if *extension == "zst" { &skippable_frame[..] } else { b"" });
        for part in [pack(extension, head), pack(extension, ""), pack(extension, tail), vec![0; 7]]
        {
            host.append(&name, part);
        }
        assert_eq!(host.ship(server.fast, &["--file", &name]).stderr, "");
    }
    compare(&server.lines(), &numbered(0..80_000)).unwrap();
}

#[test]
fn a_file_that_is_cut_short_or_damaged_gives_its_good_text_and_fails() {
    for extension in EXTENSIONS {
        let (server, host) = (Server::start(), Host::new());
        let (good, next) = (pack(extension, "good\n"), pack(extension, text_of(&numbered(0..99))));
        let cases = [
            ("no-text", next[..11].to_vec()),
            ("cut", [&good, &next[..11]].concat()),
            ("garbage", [&good[..], b"this is no stream at all"].concat()),
        ];
        for (name, bytes) in cases {
            let name = format!("{name}.{extension}");
            host.append(&name, bytes);
            let ran =
                run(&mut host.command(&["--once", "--file", &name, &server.fast.to_string()]));
            assert_eq!(ran.status, Some(1), "{name}");
            assert!(
                ran.stderr.contains(&name) && ran.stderr.contains("cut short"),
                "{}",
                ran.stderr
            );
        }
        assert_eq!(server.lines(), ["good", "good"]);
    }
}

#[test]
fn a_file_that_is_still_being_compressed_is_read_as_it_grows() {
    let (server, host) = (Server::start(), Host::new());
    let agent = host.follow(server.fast, &["--file", "*.*", "--partial-line-timeout", "1h"]);
    for (index, extension) in EXTENSIONS.iter().enumerate() {
        let lines = numbered(index as u32 * 30_000..(index as u32 + 1) * 30_000);
        let (name, bytes) = (format!("dump{index}.{extension}"), pack(extension, text_of(&lines)));
        for part in [&bytes[..2], &bytes[2..bytes.len() / 2], &bytes[bytes.len() / 2..]] {
            host.append(&name, part);
            host.wait_for_status(|status| status["files"].to_string().contains(&name));
        }
        server.wait_for_lines(&numbered(0..(index as u32 + 1) * 30_000));
    }
    let log = agent.terminate().stderr;
    assert!(!log.contains("cut short"), "{log}");
}

#[test]
fn a_stream_that_asks_for_too_much_memory_is_refused() {
    let (server, host) = (Server::start(), Host::new());
    // A zstd frame with a window of 2 GiB, and one raw block.
    host.append("wide.zst", b"\x28\xb5\x2f\xfd\x00\xa8\x11\x00\x00a\n");
    let ran = run(&mut host.command(&["--once", "--file", "wide.zst", &server.fast.to_string()]));
    assert!(ran.status == Some(1) && ran.stderr.contains("too much memory"), "{}", ran.stderr);
}

#[test]
fn text_that_starts_like_a_magic_number_is_text() {
    let (server, host) = (Server::start(), Host::new());
    let texts = ["(", "BZ", "BZh9 is a name", "P*M"];
    for (index, text) in texts.iter().enumerate() {
        host.append(&format!("file{index}"), text);
    }
    host.ship(server.fast, &["--file", "file*"]);
    assert_eq!(server.lines(), texts);
}
