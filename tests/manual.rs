//! The man pages, the completions, and the configs that the packages ship.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use crate::support::*;

fn files(folder: &Path) -> BTreeMap<String, String> {
    let read = |entry: std::fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), std::fs::read_to_string(entry.path()).unwrap())
    };
    std::fs::read_dir(folder).unwrap().map(Result::unwrap).map(read).collect()
}

fn write(flags: &[&str]) -> Host {
    let host = Host::new();
    run(oklog().arg("manual").args(flags).arg(host.path(""))).success();
    host
}

/// Returns the man pages, with their dashes unescaped.
fn pages() -> BTreeMap<String, String> {
    let pages = files(&write(&[]).path("")).into_iter();
    pages.map(|(name, text)| (name, text.replace("\\-", "-"))).collect()
}

#[test]
fn the_pages_in_man_are_current() {
    let (kept, fresh) = (files(Path::new("man")), files(&write(&[]).path("")));
    let mut stale: Vec<_> = kept.keys().chain(fresh.keys()).collect();
    stale.retain(|name| kept.get(*name) != fresh.get(*name));
    stale.sort();
    stale.dedup();
    assert!(stale.is_empty(), "{stale:?} are stale; run: packaging/update-man");
}

#[test]
fn every_command_has_a_page_with_every_flag_of_its_help() {
    let pages = pages();
    let help = |command: &mut Command| run(command.arg("-h")).success().lines();
    let overview = help(&mut oklog());
    let listed = overview.iter().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let mut helps: Vec<_> = names
        .filter_map(|line| line.split_whitespace().next().filter(|name| *name != "help"))
        .map(|name| (format!("oklog-{name}.1"), help(oklog().arg(name))))
        .collect();
    assert!(helps.len() > 10, "{overview:?}");
    helps.push(("oklog-agent.1".into(), help(&mut agent())));
    helps.push(("oklog-tui.1".into(), help(&mut Command::new(env!("CARGO_BIN_EXE_oklog-tui")))));

    for (name, help) in helps {
        let options = help.iter().filter(|line| line.trim_start().starts_with('-'));
        for flag in options.filter_map(|line| line.split(' ').find(|word| word.starts_with("--"))) {
            // An optional value is written as in `--color[=<WHEN>]`.
            let flag = flag.split('[').next().unwrap();
            assert!(pages[&name].contains(flag), "{name} lacks {flag}");
        }
    }
}

#[test]
fn every_reference_is_to_a_page_that_exists() {
    let pages = pages();
    for (name, text) in &pages {
        let bold = text.split("\\fB").filter_map(|rest| rest.split_once("\\fR("));
        let references: Vec<_> = bold.filter(|(page, _)| !page.contains('\\')).collect();
        assert!(!references.is_empty(), "{name}");
        for (page, rest) in references {
            assert!(pages.contains_key(&format!("{page}.{}", &rest[..1])), "{name} names {page}");
        }
    }
}

#[test]
fn secrets_are_documented_as_keys_and_never_offered_as_flags() {
    let (pages, scripts) = (pages(), files(&write(&["--completions"]).path("")));
    assert_eq!(scripts.len(), 9);
    let secrets = [
        ("server", "tokens"),
        ("server", "cluster.secret"),
        ("agent", "token"),
        ("client", "token"),
    ];
    for (config, key) in secrets {
        let page = &pages[&format!("oklog-{config}.toml.5")];
        assert!(page.contains(&format!("\\fB{key}\\fR = ")), "{config} lacks {key}");
        for (name, text) in pages.iter().chain(&scripts) {
            for form in [format!("--{key}"), format!("-l {key}")] {
                let is_whole = |rest: &str| !rest.starts_with(['-', 's']);
                assert!(!text.split(&form).skip(1).any(is_whole), "{name} has {form}");
            }
        }
    }
}

#[test]
fn the_packaged_configs_and_the_examples_hold_only_valid_settings() {
    let prose: toml::Table = include_str!("../cli/manual/pages.toml").parse().unwrap();
    for (config, reader) in [
        ("server", ["ingeststore", "--config"]),
        ("agent", ["forward", "--config"]),
        ("client", ["status", "--client-config"]),
    ] {
        let packaged = std::fs::read_to_string(format!("packaging/config/{config}.toml")).unwrap();
        // A setting that is commented out has no space after its `#`.
        let switched_on =
            packaged.replace("\n# ", "\n## ").replace("\n#\n", "\n").replace("\n#", "\n");
        let example = prose[&format!("oklog-{config}.toml")]["examples"].as_str().unwrap();
        assert_ne!(switched_on, packaged);
        for text in [&packaged, &switched_on, example] {
            let host = Host::new();
            host.append("config.toml", text);
            // The config is read and its values are checked before the help is printed.
            let mut read = oklog();
            read.args(reader).arg(host.path("config.toml")).arg("--help");
            run(&mut read).success();
            host.append("config.toml", "unheard-of = 1\n");
            assert_eq!(run(&mut read).status, Some(2));
        }
    }
}
