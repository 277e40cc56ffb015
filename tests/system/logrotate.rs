//! The real logrotate.

use super::sh;
use crate::support::*;

#[test]
#[ignore = "needs logrotate"]
fn every_style_of_logrotate_loses_and_repeats_nothing() {
    let styles = [
        "create",
        "create\ncompress",
        "create\ncompress\ndelaycompress",
        "copytruncate",
        "copytruncate\ncompress",
        "nocreate\ndateext\ndateformat -%Y%m%d-%s\ncompress",
        "create\ncompress\ncompresscmd /usr/bin/xz\ncompressext .xz",
        "create\ncompress\ndelaycompress\ncompresscmd /usr/bin/zstd\ncompressext .zst",
        "copytruncate\ncompress\ncompresscmd /usr/bin/bzip2\ncompressext .bz2",
    ];
    styles.iter().for_each(|style| rotate_in_style(style, &["--file", "app.log"]));
}

#[test]
#[ignore = "needs logrotate"]
fn an_olddir_is_followed_also_on_another_file_system() {
    for style in ["create", "create\ncompress", "copytruncate\ncompress\ndelaycompress"] {
        let style = format!("{style}\nolddir old\ncreateolddir 755 root root");
        rotate_in_style(&style, &["--file", "app.log", "--olddir", "old"]);
    }
    for style in ["copytruncate", "renamecopy\ncreate", "renamecopy\nnocreate\ncompress"] {
        let in_memory = tempfile::tempdir_in("/dev/shm").unwrap();
        let old_dir = in_memory.path().to_str().unwrap();
        let style = format!("{style}\nolddir {old_dir}");
        rotate_in_style(&style, &["--file", "app.log", "--olddir", old_dir]);
    }
}

/// Rotates a log while the agent is stopped, while it starts, and while it runs.
fn rotate_in_style(style: &str, args: &[&str]) {
    let (server, host) = (Server::start(), Host::new());
    let log = host.path("app.log");
    host.append(
        "rotate.conf",
        format!("{} {{\nrotate 50\nsu root root\n{style}\n}}\n", log.display()),
    );
    let mut written = 0;
    let mut write_and_rotate = || {
        host.append_lines("app.log", &numbered(written..written + 2000));
        written += 2000;
        // A date in the name allows one rotation a second; the file stays as it is until then.
        let command = format!(
            "cd {} && logrotate --force --state rotate.state rotate.conf || true",
            host.path("").display()
        );
        wait_until("it is rotated", || {
            sh(&command).stderr.is_empty() && log.metadata().map_or(true, |m| m.len() == 0)
        });
        written
    };

    host.append("app.log", "");
    host.ship(server.fast, args);
    for _ in 0..2 {
        (0..2).for_each(|_| _ = write_and_rotate());
        let _killed_after = host.follow(server.fast, args);
        write_and_rotate();
        server.wait_for_lines(&numbered(0..write_and_rotate()));
    }
}
