//! Injects faults, a few at a time, and heals them.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use super::admin::DeadNode;
use super::history::{Cause, Event};
use super::layout::{Host, SENDER, SWITCH, addresses};
use super::lines::WRITERS;
use super::node::Node;
use super::system::{System, Waited};
use super::world::Process;

const MOST_AT_ONCE: usize = 3;

type Healing<'a> = Box<dyn FnOnce() + 'a>;

pub(super) struct Nemesis<'a> {
    system: &'a System<'a>,
    rng: Rng,
    /// The kinds of fault that are still to come. Each comes once before any repeats, so that a
    /// short run has them all.
    deck: Vec<Kind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    KillNode,
    KillAgent,
    Pause,
    Partition,
    OneWay,
    PacketLoss,
    Silence,
    FullDisk,
    Clock,
    Dns,
    BucketAway,
    RestartReader,
    WipeStore,
    WipeIngester,
    DamageStore,
    DamageIngester,
}

impl Kind {
    const PASSING: [Self; 12] = [
        Self::KillNode,
        Self::KillAgent,
        Self::Pause,
        Self::Partition,
        Self::OneWay,
        Self::PacketLoss,
        Self::Silence,
        Self::FullDisk,
        Self::Clock,
        Self::Dns,
        Self::BucketAway,
        Self::RestartReader,
    ];
    /// The faults that destroy data. Two in a row could destroy both copies, so the cluster must
    /// recover in between.
    const DESTRUCTIVE: [Self; 4] =
        [Self::WipeStore, Self::WipeIngester, Self::DamageStore, Self::DamageIngester];
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(system: &'a System<'a>, seed: u64) -> Self {
        Self { system, rng: Rng::with_seed(seed), deck: Vec::new() }
    }

    pub(super) fn round(&mut self) -> Waited {
        if self.deck.is_empty() {
            self.deck =
                [&Kind::PASSING[..], &Kind::PASSING, &[Kind::KillNode; 2], &Kind::DESTRUCTIVE]
                    .concat();
            self.rng.shuffle(&mut self.deck);
        }
        let mut kinds =
            self.deck.split_off(self.deck.len().saturating_sub(self.rng.usize(1..=MOST_AT_ONCE)));
        let destructive: Vec<_> =
            kinds.extract_if(.., |kind| Kind::DESTRUCTIVE.contains(kind)).collect();
        self.deck.splice(0..0, destructive.iter().skip(1).copied());
        match destructive.first() {
            Some(&kind) => self.destructive_round(kinds, kind),
            None => {
                self.inject_and_undo(kinds);
                Ok(())
            }
        }
    }

    /// Injects a few faults that destroy no data, and so also suit nodes of the first release.
    pub(super) fn passing_round(&mut self) {
        let count = self.rng.usize(1..=MOST_AT_ONCE);
        let kinds = self.rng.choose_multiple(Kind::PASSING, count);
        self.inject_and_undo(kinds);
    }

    fn inject_and_undo(&mut self, kinds: Vec<Kind>) {
        let healings = self.inject_all(kinds);
        self.hold();
        self.undo(healings);
    }

    fn destructive_round(&mut self, passing: Vec<Kind>, kind: Kind) -> Waited {
        let (system, history) = (self.system, &self.system.world.history);
        system.wait_until_sound()?;
        let node = system.node(self.pick_host(kind));
        let id = system.id_of(node)?;
        let mut healings = self.inject_all(passing);
        healings.push(restart(node, Signal::KILL));
        let dead = DeadNode { id, backlog: node.backlog_lines() };
        history.record(Event::Fault(format!(
            "{kind:?} at {}: {}",
            node.host.0,
            self.destroy(kind, node)
        )));
        if kind == Kind::DamageIngester {
            system.damaged_ingesters.lock().unwrap().push(id);
        }
        self.pause(500);

        let is_replaced = matches!(kind, Kind::WipeStore | Kind::WipeIngester);
        self.hold();
        if is_replaced {
            system.note_replacement(&dead, history.now());
        }
        self.undo(healings);
        if is_replaced && node.setup().role.ingests() && self.rng.bool() {
            system.forget(&dead)?;
        } else if is_replaced {
            system.accept_any_loss(&dead)?;
        }
        system.wait_until_resent(&dead.backlog)
    }

    /// Destroys some or all of a stopped node's data, and returns a description of the damage.
    fn destroy(&mut self, kind: Kind, node: &Node<'_>) -> String {
        let (world, mut dice) = (self.system.world, self.rng.fork());
        let files = match kind {
            Kind::DamageStore => node.stored(),
            Kind::DamageIngester => node.backlog(),
            _ => {
                node.wipe();
                return "all of its data".to_owned();
            }
        };
        let Some(path) = dice.choice(files) else { return "it has no segment".to_owned() };
        if kind == Kind::DamageIngester {
            world
                .history
                .record_loss(Cause::Destroyed, world.lines_in(std::slice::from_ref(&path)));
        }
        format!("{} {}", path.display(), damage(&path, &mut dice))
    }

    fn inject_all(&mut self, kinds: Vec<Kind>) -> Vec<Healing<'a>> {
        let mut healings = Vec::new();
        for kind in kinds {
            healings.push(self.inject(kind));
            self.pause(500);
        }
        healings
    }

    /// Lets the faults last a while, sometimes long enough for nodes to declare each other down.
    fn hold(&mut self) {
        let longest = if self.rng.u8(..5) == 0 { 10_000 } else { 2500 };
        self.pause(longest);
    }

    fn undo(&mut self, healings: Vec<Healing<'a>>) {
        healings.into_iter().for_each(|heal| heal());
        self.system.world.history.record(Event::Healed);
        self.pause(1500);
    }

    fn pause(&mut self, longest_millis: u64) {
        std::thread::sleep(Duration::from_millis(self.rng.u64(..longest_millis)));
    }

    fn pick_host(&mut self, kind: Kind) -> Host {
        let layout = self.system.world.plan.layout();
        let hosts = match kind {
            Kind::WipeIngester | Kind::DamageIngester => layout.ingesters.to_vec(),
            Kind::WipeStore | Kind::DamageStore => layout.stores.to_vec(),
            Kind::KillNode | Kind::Pause => layout.nodes(),
            _ => [layout.nodes(), vec![SENDER]].concat(),
        };
        self.rng.choice(hosts).unwrap()
    }

    fn inject(&mut self, kind: Kind) -> Healing<'a> {
        let (system, world) = (self.system, self.system.world);
        let (layout, host) = (world.plan.layout(), self.pick_host(kind));
        let everyone = [layout.nodes(), vec![SENDER]].concat();
        let mut others: Vec<_> = everyone.into_iter().filter(|&other| other != host).collect();
        self.rng.shuffle(&mut others);
        others.truncate(self.rng.usize(1..=others.len()));
        let others = addresses(&others);
        let note = |detail: &str| {
            world.history.record(Event::Fault(format!("{kind:?} at {}: {detail}", host.0)))
        };
        match kind {
            Kind::KillNode => {
                let signal = if self.rng.u8(..5) == 0 { Signal::TERM } else { Signal::KILL };
                note(&format!("{signal:?}"));
                system.node(host).signal(Signal::CONT);
                restart(system.node(host), signal)
            }
            Kind::KillAgent => {
                let agent = &system.agents[self.rng.usize(..WRITERS.len())];
                note(&agent.name);
                // The writer's thread restarts the agent.
                agent.stop(Signal::KILL);
                Box::new(|| {})
            }
            Kind::RestartReader => {
                note("SIGTERM");
                system.reader.stop(Signal::TERM);
                Box::new(move || _ = system.reader.start())
            }
            Kind::Pause => {
                note("SIGSTOP");
                system.node(host).signal(Signal::STOP);
                Box::new(move || system.node(host).signal(Signal::CONT))
            }
            Kind::Partition
            | Kind::OneWay
            | Kind::PacketLoss
            | Kind::Silence
            | Kind::BucketAway => {
                let from = format!("ip saddr {{ {others} }}");
                let (host, inward, outward) = match kind {
                    Kind::Partition => (host, from, Some(format!("ip daddr {{ {others} }}"))),
                    Kind::OneWay => (host, from, None),
                    Kind::PacketLoss => {
                        (host, format!("numgen random mod 100 < {}", self.rng.u8(5..50)), None)
                    }
                    // Gossip and new connections get through.
                    Kind::Silence => (host, format!("{from} tcp flags & syn == 0"), None),
                    _ => (SWITCH, "tcp dport 9000".to_owned(), None),
                };
                note(&inward);
                let filter = world.drop_packets(host, &inward, outward.as_deref());
                Box::new(move || drop(filter))
            }
            Kind::FullDisk => {
                note("");
                let filler = world.disk(host).join("filler");
                world.run(
                    SWITCH,
                    &format!(
                        "dd if=/dev/zero of={} bs=1M oflag=append conv=notrunc",
                        filler.display()
                    ),
                );
                Box::new(move || _ = std::fs::remove_file(filler))
            }
            Kind::Clock => {
                // Only stores get large jumps. On other hosts those have documented effects:
                // readers wait, and a writer's order starts anew.
                let seconds = if host != SENDER && !layout.ingesters.contains(&host) {
                    self.rng.i32(-10_000..10_000)
                } else {
                    self.rng.i32(-25..25)
                };
                note(&format!("{seconds:+} s"));
                world.set_clock(host, seconds);
                Box::new(move || world.set_clock(host, 0))
            }
            Kind::Dns => {
                let answers: Vec<_> = [Host(1), Host(2), Host(3), Host(77)]
                    .into_iter()
                    .filter(|_| self.rng.bool())
                    .collect();
                note(&format!("{answers:?}"));
                system.point_name_at(&answers);
                Box::new(move || system.point_name_at(layout.ingesters))
            }
            Kind::WipeStore | Kind::WipeIngester | Kind::DamageStore | Kind::DamageIngester => {
                unreachable!("{kind:?} has a round of its own")
            }
        }
    }
}

fn restart<'a>(process: &'a Process<'a>, signal: Signal) -> Healing<'a> {
    process.stop(signal);
    Box::new(move || _ = process.start())
}

/// Flips a bit in the file or truncates it, and returns a description of the damage.
fn damage(path: &Path, dice: &mut Rng) -> String {
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let (at, mut byte) = (dice.u64(..file.metadata().unwrap().len().max(1)), [0]);
    if dice.bool() && file.read_exact_at(&mut byte, at).is_ok() {
        file.write_all_at(&[byte[0] ^ 4], at).unwrap();
        format!("flipped at {at}")
    } else {
        file.set_len(at).unwrap();
        format!("cut at {at}")
    }
}
