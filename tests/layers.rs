//! Holds the source to its layout: the rules do no I/O, and imports form no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module's path below the crate, such as `["pool", "peers"]`.
type Module = Vec<String>;

/// The code of each module, without its tests and comments.
fn modules() -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut modules);
    assert!(modules.len() > 100, "the source was not found");
    modules
}

fn read_folder(folder: &Path, parent: &[String], modules: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if name.ends_with("tests") {
            continue;
        }
        let module = if name == "mod" { parent.to_vec() } else { [parent, &[name]].concat() };
        if path.is_dir() {
            read_folder(&path, &module, modules);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            modules.insert(module, code.join("\n"));
        }
    }
}

/// The modules that `module` names in its `use` lines, other than those that it is part of.
fn imports(module: &Module, modules: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let paths = modules[module].lines().filter_map(|line| line.strip_prefix("use "));
    let resolve = |path: &str| {
        let mut target = module.clone();
        for word in path.trim_end_matches(';').split("::") {
            match word {
                "crate" => target.clear(),
                "super" => drop(target.pop()),
                word => target.push(word.into()),
            }
        }
        let prefixes = (1..=target.len()).rev().map(|length| target[..length].to_vec());
        prefixes.into_iter().find(|prefix| modules.contains_key(prefix))
    };
    paths.filter_map(resolve).filter(|target| !module.starts_with(target)).collect()
}

#[test]
fn the_rules_have_no_io_clock_lock_or_counter() {
    let banned = ["tokio", "Instant", "Clock", "Mutex", "Atomic", "Cell", "async", "Meter", "pool"];
    for (module, code) in modules().iter().filter(|(module, _)| module[0] == "consensus") {
        for word in banned {
            assert!(!code.contains(word), "{} uses {word}", module.join("::"));
        }
    }
}

#[test]
fn no_module_comes_to_import_itself() {
    let modules = modules();
    let graph: BTreeMap<_, _> = modules.keys().map(|m| (m, imports(m, &modules))).collect();
    assert!(graph.values().map(BTreeSet::len).sum::<usize>() > 500, "no imports were found");
    for &start in graph.keys() {
        let (mut reached, mut next) = (BTreeSet::new(), vec![start]);
        while let Some(module) = next.pop() {
            assert!(!graph[module].contains(start), "{module:?} closes a circle with {start:?}");
            next.extend(graph[module].iter().filter(|import| reached.insert(*import)));
        }
    }
}
