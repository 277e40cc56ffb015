//! Injects faults, a few at a time, and heals them.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use super::history::{Event, WRITERS};
use super::layout::{Host, SENDER, SWITCH};
use super::system::System;
use super::world::Process;
use crate::support::Finished;

const MOST_AT_ONCE: usize = 3;

type Healing<'a> = Box<dyn FnOnce() + 'a>;

pub(super) struct Nemesis<'a> {
    system: &'a System<'a>,
    rng: Rng,
    /// Each kind comes once before any comes again, so that a short run has them all.
    deck: Vec<Kind>,
    tables: u32,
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
    /// Two of these in a row could destroy both copies, so the cluster must be whole in between.
    const DESTRUCTIVE: [Self; 4] =
        [Self::WipeStore, Self::WipeIngester, Self::DamageStore, Self::DamageIngester];
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(system: &'a System<'a>, seed: u64) -> Self {
        Self { system, rng: Rng::with_seed(seed), deck: Vec::new(), tables: 0 }
    }

    /// False if the cluster did not recover.
    pub(super) fn round(&mut self) -> bool {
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
        if !destructive.is_empty() && !self.wait_until_sound() {
            return false;
        }
        kinds.extend(destructive.first());
        let mut healings = Vec::new();
        for kind in kinds {
            healings.push(self.inject(kind));
            self.pause(500);
        }
        // Now and then for long enough that nodes give each other up.
        let longest = if self.rng.u8(..5) == 0 { 10_000 } else { 2500 };
        self.pause(longest);
        healings.into_iter().for_each(|heal| heal());
        self.system.world.history.record(Event::Healed);
        self.pause(1500);
        true
    }

    pub(super) fn wait_until_sound(&self) -> bool {
        let system = self.system;
        let is_intact = |node: &Process<'_>| {
            let files = system.stored(node.host);
            files.is_empty()
                || system
                    .world
                    .run(SWITCH, &format!("oklog cat --verify {}", files.join(" ")))
                    .status
                    == Some(0)
        };
        system.wait_until("the damage is repaired", || system.nodes.iter().all(is_intact))
            && system.wait_until_stored()
            && system.wait_until_whole()
    }

    fn pause(&mut self, longest_millis: u64) {
        std::thread::sleep(Duration::from_millis(self.rng.u64(..longest_millis)));
    }

    fn any(&mut self, hosts: &[Host]) -> Host {
        *self.rng.choice(hosts).unwrap()
    }

    fn inject(&mut self, kind: Kind) -> Healing<'a> {
        let (system, world) = (self.system, self.system.world);
        let layout = world.plan.layout;
        let everyone = [layout.nodes(), vec![SENDER]].concat();
        let host = match kind {
            Kind::WipeIngester | Kind::DamageIngester => self.any(layout.ingesters),
            Kind::WipeStore | Kind::DamageStore => self.any(layout.stores),
            Kind::KillNode | Kind::Pause => self.any(&layout.nodes()),
            _ => self.any(&everyone),
        };
        let mut others: Vec<_> = everyone.into_iter().filter(|&other| other != host).collect();
        self.rng.shuffle(&mut others);
        others.truncate(self.rng.usize(1..=others.len()));
        let others = others.iter().map(|other| other.ip()).collect::<Vec<_>>().join(",");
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
                // Its writer starts it again.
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
                self.drop_packets(host, &inward, outward)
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
                // Larger jumps elsewhere have stated effects: readers wait, and a writer's order starts anew.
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
            Kind::WipeStore | Kind::WipeIngester => {
                note("");
                let healing = restart(system.node(host), Signal::KILL);
                world.history.record(Event::Destroyed(system.lines_in(&system.backlog(host))));
                std::fs::remove_dir_all(world.disk(host).join("data")).unwrap();
                healing
            }
            Kind::DamageStore | Kind::DamageIngester => {
                let healing = restart(system.node(host), Signal::KILL);
                let mut dice = self.rng.fork();
                let files = match kind {
                    Kind::DamageStore => system.stored(host),
                    _ => system.backlog(host),
                };
                if let Some(path) = dice.choice(files) {
                    if kind == Kind::DamageIngester {
                        world
                            .history
                            .record(Event::Destroyed(system.lines_in(std::slice::from_ref(&path))));
                    }
                    note(&format!("{path} {}", damage(&path, &mut dice)));
                }
                healing
            }
        }
    }

    fn drop_packets(&mut self, host: Host, inward: &str, outward: Option<String>) -> Healing<'a> {
        self.tables += 1;
        let (world, table) = (self.system.world, format!("inet fault{}", self.tables));
        let nft = move |line: &str| Finished::success(world.run(host, &format!("nft {line}")));
        nft(&format!("add table {table}"));
        for (hook, rule) in [("input", Some(inward)), ("output", outward.as_deref())] {
            nft(&format!("add chain {table} {hook} {{ type filter hook {hook} priority 0 ; }}"));
            rule.iter().for_each(|rule| _ = nft(&format!("add rule {table} {hook} {rule} drop")));
        }
        Box::new(move || _ = nft(&format!("delete table {table}")))
    }
}

fn restart<'a>(process: &'a Process<'a>, signal: Signal) -> Healing<'a> {
    process.stop(signal);
    Box::new(move || _ = process.start())
}

/// Flips a bit or cuts the file, and says which.
fn damage(path: &str, dice: &mut Rng) -> String {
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
