//! The fault harness: a whole system under load, faults and operators' acts, and a checker of what
//! it did. `tests/faults/run` starts it, and `docs/reliability.md` describes it.

mod admin;
mod checker;
mod conclusion;
mod history;
mod layout;
mod lines;
mod nemesis;
mod node;
mod operator;
mod plan;
mod soak;
mod system;
mod upgrade;
mod workload;
mod world;

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use clap::ValueEnum;
use fastrand::Rng;

use self::history::History;
use self::lines::{SCRATCH, WRITERS};
use self::nemesis::Nemesis;
use self::operator::{Act, Operator};
use self::plan::Build;
pub(crate) use self::plan::Plan;
use self::system::{System, Waited};
use self::world::World;

const FAULT_ROUNDS_BETWEEN_ACTS: usize = 2;
const MOST_VIOLATIONS_SHOWN: usize = 20;

/// Ends the workload when it is dropped, even if its thread panics.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Injects the plan's faults, and performs its operator's acts.
fn disturb(system: &System<'_>, mut rng: Rng) -> Waited {
    let (plan, started) = (&system.world.plan, Instant::now());
    let (mut nemesis, mut operator) =
        (Nemesis::new(system, plan.seed), Operator::new(system, rng.fork()));
    if plan.first_build() == Build::Older {
        upgrade::node_by_node(system, &mut nemesis, &mut rng.fork())?;
    }
    if plan.is_soak {
        soak::watch(system, plan.length);
    }
    let mut acts = Vec::from_iter(plan.acts.iter().copied().filter(|&act| act != Act::Evict));
    rng.shuffle(&mut acts);
    let mut turn = 0;
    while turn < acts.len() || started.elapsed() < plan.length {
        if plan.has_faults {
            (0..FAULT_ROUNDS_BETWEEN_ACTS).try_for_each(|_| nemesis.round())?;
        } else {
            workload::search_everywhere(system, &mut rng.fork());
        }
        if !acts.is_empty() {
            operator.perform(acts[turn % acts.len()])?;
        }
        turn += 1;
    }
    // Eviction comes last, because it leaves single copies, which a later wipe could legitimately
    // destroy.
    if plan.acts.contains(&Act::Evict) {
        operator.perform(Act::Evict)?;
    }
    Ok(())
}

fn perform(system: &System<'_>) -> Waited {
    let (plan, is_over) = (&system.world.plan, &AtomicBool::new(false));
    let mut rng = Rng::with_seed(plan.seed);
    let is_writing = |&writer: &usize| writer != SCRATCH || plan.acts.contains(&Act::DeleteStream);
    std::thread::scope(|scope| {
        let _ending = Ending(is_over);
        for writer in (0..WRITERS.len()).filter(is_writing) {
            let rng = rng.fork();
            scope.spawn(move || workload::write(system, writer, rng, is_over));
        }
        let searcher = rng.fork();
        scope.spawn(move || workload::keep_searching(system, searcher, is_over));
        disturb(system, rng)
    })?;
    conclusion::conclude(system)
}

/// Runs the plan, and panics if a guarantee was broken. The run's folder is kept in that case.
pub(crate) fn run_and_check(plan: &Plan) {
    // Servers search and compact at a low priority, so runs that share two cores starve each other.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let prefix = format!("oklog-faults-{}-", plan.seed);
    let folder = tempfile::Builder::new().prefix(&prefix).tempdir().unwrap().keep();
    {
        let world = World::new(plan.clone(), folder.clone());
        // A wait that timed out is recorded in the history, where the checker finds it.
        _ = System::start(&world).and_then(|system| perform(&system));
    }
    let mut verdict = checker::check(&History::read(&folder.join("history.jsonl")));
    for log in crate::support::files_in(&folder, "log") {
        let panicked = std::fs::read_to_string(&log).unwrap().contains("panicked");
        verdict.violations.extend(panicked.then(|| format!("{} has a panic", log.display())));
    }
    println!("seed {}: {verdict}", plan.seed);
    let all = folder.join("violations.txt");
    std::fs::write(&all, verdict.violations.join("\n")).unwrap();
    assert!(
        verdict.violations.is_empty(),
        "{}\nAll violations are in {}, beside the history, logs and disks. To run it again: {}",
        verdict.violations[..verdict.violations.len().min(MOST_VIOLATIONS_SHOWN)].join("\n"),
        all.display(),
        plan.command()
    );
    std::fs::remove_dir_all(folder).unwrap();
}

#[test]
#[ignore = "needs root, nftables, dnsmasq, libfaketime and an S3-compatible server"]
fn no_promise_is_broken() {
    run_and_check(&Plan::from_environment());
}

/// The seed gives three `ingeststore` nodes with no archive, and lets a replaced node time out.
#[test]
#[ignore = "needs root, nftables, dnsmasq and libfaketime"]
fn no_act_of_an_operator_breaks_a_promise() {
    let mut plan = Plan::calm(2);
    plan.acts = Act::value_variants().to_vec();
    run_and_check(&plan);
}
