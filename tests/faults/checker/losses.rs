//! Which lines a run may legitimately lose, for what cause, and during which time.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::faults::history::{Cause, Entry, Event, Moment};
use crate::faults::lines::Line;

struct Loss {
    cause: Cause,
    lines: BTreeSet<Line>,
    during: Range<Moment>,
}

impl Cause {
    /// Returns whether only an ingester's copy was lost. The sender may have sent the lines
    /// elsewhere too.
    fn is_at_an_ingester(self) -> bool {
        matches!(self, Self::Destroyed | Self::Forgotten | Self::Replaced)
    }
}

pub(super) struct Losses(Vec<Loss>);

impl Losses {
    /// Collects the losses from the whole history, because some are measured only after they have
    /// begun.
    pub(super) fn of(history: &[Entry]) -> Self {
        let mut losses: Vec<Loss> = Vec::new();
        for Entry { at, event, .. } in history {
            match event {
                Event::Lost { cause, lines, from } => {
                    let during = *from..Moment::NEVER;
                    losses.push(Loss { cause: *cause, lines: lines.to_set(), during });
                }
                Event::Returned(lines) => {
                    let lines = lines.to_set();
                    let ended = losses.iter_mut().filter(|loss| loss.lines == lines);
                    ended.for_each(|loss| loss.during.end = loss.during.end.min(*at));
                }
                // A line that reached the archive before the stores evicted it was never lost.
                Event::Kept(stock) => {
                    let archived = stock.archive.to_set();
                    let evicted = losses.iter_mut().filter(|loss| loss.cause == Cause::Evicted);
                    evicted.for_each(|loss| loss.lines.retain(|line| !archived.contains(line)));
                }
                _ => {}
            }
        }
        losses.retain(|loss| !loss.during.is_empty());
        Self(losses)
    }

    /// Returns the cause for which the line may be absent at some moment of `during`.
    /// [`Cause::Replaced`] is returned only if there is no other cause. If the line `is_elsewhere`,
    /// the loss of an ingester does not excuse it.
    pub(super) fn excuse(
        &self,
        line: Line,
        is_elsewhere: bool,
        during: &Range<Moment>,
    ) -> Option<Cause> {
        self.0
            .iter()
            .filter(|loss| loss.during.start <= during.end && during.start < loss.during.end)
            .filter(|loss| !(is_elsewhere && loss.cause.is_at_an_ingester()))
            .filter(|loss| loss.lines.contains(&line))
            .map(|loss| loss.cause)
            .min()
    }

    /// Returns whether a reader may get the line twice. A batch whose first copy is lost takes the
    /// arrival of its next copy, and is read again there.
    pub(super) fn may_be_read_twice(&self, line: Line) -> bool {
        self.0.iter().any(|loss| loss.cause.is_at_an_ingester() && loss.lines.contains(&line))
    }
}
