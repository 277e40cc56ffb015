//! Finds which modules of a crate name which others. Test code is left out.

use std::collections::BTreeMap;
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, ItemMod, ItemUse, Macro, UseTree};

/// The names from the crate's root down to a module. The root has none.
pub(super) type ModulePath = Vec<String>;

#[derive(Debug)]
pub(super) struct Import {
    pub from: ModulePath,
    pub to: ModulePath,
}

/// The modules and paths that one file names, with each path as it is written.
#[derive(Default)]
struct Module {
    children: Vec<String>,
    paths: Vec<Vec<String>>,
    /// The path behind each name that a `use` brings in.
    aliases: BTreeMap<String, Vec<String>>,
}

pub(super) struct Crate(BTreeMap<ModulePath, Module>);

impl Crate {
    pub(super) fn read(folder: &Path) -> Self {
        let (mut modules, mut unread) = (BTreeMap::new(), vec![ModulePath::new()]);
        while let Some(path) = unread.pop() {
            let base = folder.join(path.join("/"));
            let names = ["mod.rs", "lib.rs", "main.rs"].map(|name| base.join(name));
            let file =
                names.into_iter().find(|file| file.exists()).unwrap_or(base.with_extension("rs"));
            let mut module = Module::default();
            module.visit_file(&syn::parse_file(&std::fs::read_to_string(file).unwrap()).unwrap());
            unread.extend(
                module
                    .children
                    .iter()
                    .map(|child| [&path[..], std::slice::from_ref(child)].concat()),
            );
            modules.insert(path, module);
        }
        Self(modules)
    }

    pub(super) fn imports(&self) -> impl Iterator<Item = Import> {
        self.0.iter().flat_map(move |(from, module)| {
            let targets = module.paths.iter().filter_map(|path| self.resolve(from, path));
            targets.map(|to| Import { from: from.clone(), to })
        })
    }

    /// Returns the module that defines what `path` names, or `None` if that is in another crate.
    fn resolve(&self, from: &ModulePath, path: &[String]) -> Option<ModulePath> {
        let mut at = from.clone();
        for (index, name) in path.iter().enumerate() {
            let module = &self.0[&at];
            match name.as_str() {
                "crate" => at.clear(),
                "super" => _ = at.pop(),
                "self" => {}
                _ if module.children.contains(name) => at.push(name.clone()),
                _ if index == 0 => return None,
                _ => match module.aliases.get(name) {
                    Some(alias) => return self.resolve(&at, alias),
                    None => break,
                },
            }
        }
        Some(at)
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let conditions = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    conditions
        .into_iter()
        .any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        let (name, path) = match tree {
            UseTree::Path(inner) => return self.add_use(&with(&inner.ident), &inner.tree),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(prefix, tree));
            }
            UseTree::Glob(_) => return self.paths.push(prefix.to_vec()),
            UseTree::Name(used) => (&used.ident, with(&used.ident)),
            UseTree::Rename(used) => (&used.rename, with(&used.ident)),
        };
        self.aliases.insert(name.to_string(), path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if !is_for_tests(&item.attrs) {
            self.children.extend(item.content.is_none().then(|| item.ident.to_string()));
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        if !is_for_tests(&item.attrs) {
            self.add_use(&[], &item.tree);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// The parser leaves a macro's arguments as tokens, so the paths there are found in their text.
    fn visit_macro(&mut self, call: &Macro) {
        let text = call.tokens.to_string().replace(" :: ", "::");
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
        let paths = words.filter(|word| word.starts_with("crate::") || word.starts_with("super::"));
        self.paths.extend(paths.map(|path| path.split("::").map(str::to_owned).collect()));
    }

    /// Skips visibilities, because the path in `pub(super)` is not an import.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}
