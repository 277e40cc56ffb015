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
    ];
    for style in styles {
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
        host.ship(server.fast, &["--file", "app.log"]);
        for _ in 0..2 {
            (0..2).for_each(|_| _ = write_and_rotate());
            let _killed_after = host.follow(server.fast, &["--file", "app.log"]);
            write_and_rotate();
            server.wait_for_lines(&numbered(0..write_and_rotate()));
        }
    }
}
