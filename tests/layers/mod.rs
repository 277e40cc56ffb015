//! Checks the structure of the code: no circular imports in any crate, and the order of the
//! server's layers.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use self::imports::{Crate, ModulePath};

/// Returns the source folder of each crate of the workspace.
fn crates() -> Vec<String> {
    let manifest: toml::Table = include_str!("../../Cargo.toml").parse().unwrap();
    let members = manifest["workspace"]["members"].as_array().unwrap().iter();
    let folders = members.map(|member| format!("{}/src", member.as_str().unwrap()));
    folders.chain(["cli".to_owned()]).collect()
}

/// Each layer may import only from those before it.
const SERVER_LAYERS: [&str; 9] =
    ["base", "state", "engine", "replication", "services", "flow", "monitoring", "api", "node"];

/// For each module, the modules beside it that it imports.
///
/// A folder counts as one module to those outside it, and its files may use what its `mod.rs`
/// defines.
type Siblings = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

fn siblings_of(code: &Crate) -> Siblings {
    let mut siblings = Siblings::new();
    for import in code.imports() {
        let shared = import.from.iter().zip(&import.to).take_while(|(from, to)| from == to).count();
        if let (Some(from), Some(to)) = (import.from.get(..=shared), import.to.get(..=shared)) {
            siblings.entry(from.to_vec()).or_default().insert(to.to_vec());
        }
    }
    siblings
}

/// Returns the imports that are part of a cycle, each as `from -> to`.
fn circular_imports(siblings: &Siblings) -> Vec<String> {
    let leads_to = |start: &ModulePath, goal: &ModulePath| {
        let (mut seen, mut next) = (BTreeSet::from([start]), vec![start]);
        while let Some(module) = next.pop() {
            next.extend(siblings.get(module).into_iter().flatten().filter(|&to| seen.insert(to)));
        }
        seen.contains(goal)
    };
    let imports = siblings.iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    let circular = imports.filter(|(from, to)| leads_to(to, from));
    circular.map(|(from, to)| format!("{} -> {}", from.join("::"), to.join("::"))).collect()
}

fn read(folder: &str) -> Crate {
    Crate::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder))
}

#[test]
fn no_crate_has_a_circle_of_imports() {
    let in_crate = |folder: String| {
        let siblings = siblings_of(&read(&folder));
        assert!(!siblings.is_empty(), "no imports were found in {folder}");
        circular_imports(&siblings).into_iter().map(move |import| format!("{folder}: {import}\n"))
    };
    let circular: String = crates().into_iter().flat_map(in_crate).collect();
    assert!(circular.is_empty(), "move what these modules share into one below them:\n{circular}");
}

#[test]
fn each_layer_of_the_server_imports_only_from_those_before_it() {
    let rank = |module: &ModulePath| {
        let rank = SERVER_LAYERS.iter().position(|layer| *layer == module[0]);
        rank.unwrap_or_else(|| panic!("{} is in no layer", module[0]))
    };
    let server = read("server/src");
    let imports =
        server.imports().filter(|import| !import.from.is_empty() && !import.to.is_empty());
    let upward: Vec<_> = imports.filter(|import| rank(&import.to) > rank(&import.from)).collect();
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn a_circle_is_found_through_braces_re_exports_and_inline_paths_but_not_in_comments_or_tests() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("b")).unwrap();
    for (file, text) in [
        ("lib.rs", "mod a; mod b; mod c; mod d;\n#[cfg(test)]\nmod e;\npub use self::c::C;"),
        ("a.rs", "use crate::{b::{self, B}, d::D};"),
        ("b/mod.rs", "mod inner;"),
        ("b/inner.rs", "use crate::C;"),
        ("c.rs", "fn f() { super::a::f('\"', \"//\"); }"),
        (
            "d.rs",
            "// crate::a\nconst S: &str = \"crate::a\";\n#[cfg(test)]\nmod tests { use crate::a::f; }",
        ),
        ("e.rs", "use crate::a::f;"),
    ] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }
    let circular = circular_imports(&siblings_of(&Crate::read(folder.path())));
    assert_eq!(circular, ["a -> b", "b -> c", "c -> a"]);
}
