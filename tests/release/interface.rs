//! Every flag, route and metric of the release is still there.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::*;

type Names = BTreeSet<String>;

/// Asserts that `current` has every released name. `at_least` guards against an empty listing, with
/// which the check would pass trivially.
#[track_caller]
fn assert_all_are_kept(released: &Names, current: &Names, at_least: usize) {
    assert!(released.len() >= at_least, "only {released:?}");
    assert_eq!(released - current, Names::new(), "these are gone");
}

/// Lists the flags, their values and the subcommands in one `--help`, and then in each
/// subcommand's.
fn command_line(program: &dyn Fn() -> Command, path: &[&str]) -> Names {
    let help = run(program().args(path).arg("--help")).success().text();
    let (mut names, mut section, mut flag) = (Names::new(), "", "");
    let name = |rest: &str| [path, &[rest]].concat().join(" ");
    for line in help.lines().filter(|line| !line.is_empty()) {
        let text = line.trim_start();
        let (indent, first) = (line.len() - text.len(), text.split(' ').next().unwrap());
        if indent == 0 {
            section = line;
        } else if section == "Commands:" && indent == 2 && first != "help" {
            names.insert(name(first));
            names.extend(command_line(program, &[path, &[first]].concat()));
        } else if indent <= 6 && text.starts_with(['-', '[', '<']) {
            // A description may follow on the same line, after two spaces.
            let words = text.split("  ").next().unwrap().split([' ', ',']);
            let flags = Vec::from_iter(words.filter(|word| word.starts_with('-')));
            let flags =
                Vec::from_iter(flags.iter().map(|flag| flag.split(['[', '=']).next().unwrap()));
            names.extend(flags.iter().map(|flag| name(flag)));
            flag = flags.last().copied().unwrap_or(first);
        } else if let Some((value, _)) =
            text.strip_prefix("- ").and_then(|rest| rest.split_once(':'))
        {
            names.insert(name(&format!("{flag} {value}")));
        } else if let Some(values) = text.strip_prefix("[possible values: ") {
            let values = values.trim_end_matches(']').split(", ");
            names.extend(values.map(|value| name(&format!("{flag} {value}"))));
        }
    }
    names
}

#[test]
#[ignore = "needs the release"]
fn every_command_and_flag_is_still_there() {
    for (name, current, at_least) in [
        ("oklog", env!("CARGO_BIN_EXE_oklog"), 400),
        ("oklog-agent", env!("CARGO_BIN_EXE_oklog-agent"), 30),
        ("oklog-tui", env!("CARGO_BIN_EXE_oklog-tui"), 10),
    ] {
        let old = command_line(&|| released(name), &[]);
        assert_all_are_kept(&old, &command_line(&|| clean(current), &[]), at_least);
    }
}

/// Returns the paths in the release's table of routes, including those between nodes.
fn released_paths() -> Vec<String> {
    let table =
        std::fs::read_to_string(release().join("source/server/src/http/routes.rs")).unwrap();
    let paths = table.split("route(\"").skip(1).map(|rest| rest.split('"').next().unwrap());
    paths.map(str::to_owned).collect()
}

/// Lists each method of each path. The probe uses a method that no route accepts, so it runs no
/// handler, and its response names the allowed methods.
fn routes(server: &Server) -> Names {
    let mut names = Names::new();
    for path in released_paths() {
        let request = server.request("PATCH", &path).header("oklog-cluster", "oklog");
        let response = request.send().unwrap();
        let allowed = response.headers().get("allow").map_or("", |all| all.to_str().unwrap());
        names.extend(
            allowed.split_terminator(',').map(|method| format!("{} {path}", method.trim())),
        );
    }
    names
}

#[test]
#[ignore = "needs the release"]
fn every_route_is_still_there() {
    let old = routes(&released_server(&["ingeststore"]));
    for path in released_paths() {
        assert!(old.iter().any(|route| route.ends_with(&format!(" {path}"))), "{path} in {old:?}");
    }
    assert_all_are_kept(&old, &routes(&Server::start()), 50);
}

/// Lists each metric with its type, and each series with the names of its labels.
fn metrics(address: SocketAddr) -> Names {
    let text = http().get(format!("http://{address}/metrics")).send().unwrap().text().unwrap();
    let describe = |line: &str| match line.strip_prefix("# ") {
        Some(comment) => comment.strip_prefix("TYPE ").map(str::to_owned),
        None => {
            // Label values are every second piece between quotes.
            let series = line.rsplit_once(' ')?.0;
            Some(series.split('"').step_by(2).collect())
        }
    };
    text.lines().filter_map(describe).collect()
}

/// Lists the metrics of a server, and of an agent that has shipped a line to it.
fn metrics_at_work(server: &Server, agent: impl Fn(&Host, &[&str]) -> Command) -> Names {
    let host = Host::new();
    host.append("app.log", "hello\n");
    let args = ["--file", "app.log", "--api", "127.0.0.1:0", &server.fast.to_string()];
    let agent = Running::start(&mut agent(&host, &args));
    let api = agent.wait_for_log("serving metrics").rsplit(' ').next().unwrap().parse().unwrap();
    server.wait_for_lines(&["hello"]);
    server.wait_until_stored();
    &metrics(server.api) | &metrics(api)
}

#[test]
#[ignore = "needs the release"]
fn every_metric_is_still_there() {
    let config = Config::new(&Webhook::start().rule("errors", "query = 'ERROR'\nwindow = '1m'"));
    let args = ["ingeststore", "--ingest.segment-flush-age", "50ms", "--config", &config.path];
    let old = metrics_at_work(&released_server(&args), released_agent);
    let current = metrics_at_work(&Server::with(&args), |host, args| host.command(args));
    assert_all_are_kept(&old, &current, 150);
}
