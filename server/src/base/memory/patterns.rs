//! Compiles patterns within the memory budget. Searches with equal patterns use one matcher.
//!
//! A regex's size is known only once it is compiled. So each is first compiled under a small size
//! limit, which nearly all fit. Larger regexes are compiled one at a time, and are kept only if the
//! `patterns` share has room.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use oklog_common::pattern::{BadPattern, Matcher, Patterns};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::timeout;

use super::share::Reservation;
use super::{MemoryBudget, Shortage, WAIT_TIMEOUT};

const SMALL_COMPILED_BYTES: usize = 256 << 10;
/// Longer patterns count as large, because parsing a regex can take thousands of times its length
/// in memory.
const SMALL_TEXT_BYTES: usize = 1 << 10;
const SMALL_COMPILERS: usize = 4;
/// The working memory of a large compilation, which is reserved from the `searches` share.
const LARGE_COMPILER_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CompileError {
    #[error(transparent)]
    Pattern(#[from] BadPattern),
    #[error(transparent)]
    Memory(#[from] Shortage),
    #[error(transparent)]
    Panic(#[from] JoinError),
}

/// A matcher, and the reservation for its memory.
#[derive(Debug, Default)]
pub(crate) struct Compiled {
    matcher: Matcher,
    _memory: Option<Reservation>,
}

impl Compiled {
    /// Wraps a matcher without reserving memory. This is for the node's own patterns, such as an
    /// alert rule's, whose number no client controls.
    pub(crate) fn outside_budget(matcher: Matcher) -> Arc<Self> {
        Arc::new(Self { matcher, _memory: None })
    }

    fn new(matcher: Matcher, mut memory: Reservation) -> Arc<Self> {
        memory.resize(matcher.memory_bytes());
        Arc::new(Self { matcher, _memory: Some(memory) })
    }
}

impl Deref for Compiled {
    type Target = Matcher;

    fn deref(&self) -> &Matcher {
        &self.matcher
    }
}

/// The patterns that searches and tails are using now.
#[derive(Debug)]
pub(crate) struct PatternCache {
    in_use: Mutex<HashMap<Patterns, Weak<Compiled>>>,
    small_compilers: Arc<Semaphore>,
    large_compiler: Arc<Semaphore>,
}

impl PatternCache {
    pub(crate) fn new() -> Self {
        Self {
            in_use: Mutex::default(),
            small_compilers: Arc::new(Semaphore::new(SMALL_COMPILERS)),
            large_compiler: Arc::new(Semaphore::new(1)),
        }
    }

    fn find(&self, patterns: &Patterns) -> Option<Arc<Compiled>> {
        self.in_use.lock().get(patterns)?.upgrade()
    }

    fn insert(&self, patterns: &Patterns, compiled: Arc<Compiled>) -> Arc<Compiled> {
        let mut in_use = self.in_use.lock();
        in_use.retain(|_, compiled| compiled.strong_count() > 0);
        in_use.insert(patterns.clone(), Arc::downgrade(&compiled));
        compiled
    }

    pub(crate) async fn compile(
        &self,
        patterns: &Patterns,
        budget: &MemoryBudget,
    ) -> Result<Arc<Compiled>, CompileError> {
        let (share, own) = (&budget.patterns, patterns.clone());
        if !patterns.regex && !patterns.ignore_case {
            // Plain text compiles to little more than its length, so it is never refused.
            let matcher = spawn_blocking(move || Matcher::new(&own)).await??;
            return Ok(Compiled::new(matcher, share.force(0)));
        }
        if let Some(compiled) = self.find(patterns) {
            return Ok(compiled);
        }
        let texts = [&patterns.main].into_iter().chain(&patterns.and).chain(&patterns.not);
        if texts.map(String::len).sum::<usize>() <= SMALL_TEXT_BYTES {
            let turn = take_turn(&self.small_compilers, budget).await?;
            if let Some(memory) = share.try_reserve(SMALL_COMPILED_BYTES) {
                let own = own.clone();
                let compile = move || (Matcher::within(&own, SMALL_COMPILED_BYTES), turn).0;
                if let Some(matcher) = spawn_blocking(compile).await?? {
                    return Ok(self.insert(patterns, Compiled::new(matcher, memory)));
                }
            }
        }

        let turn = take_turn(&self.large_compiler, budget).await?;
        if let Some(compiled) = self.find(patterns) {
            return Ok(compiled);
        }
        // The permit moves into the blocking task, which keeps running if the client leaves.
        let working = budget.searches.force(LARGE_COMPILER_BYTES);
        let (matcher, _turn, _) =
            spawn_blocking(move || (Matcher::new(&own), turn, working)).await?;
        let matcher = matcher?;
        let memory = share.try_reserve(matcher.memory_bytes()).ok_or_else(|| share.refuse())?;
        Ok(self.insert(patterns, Compiled::new(matcher, memory)))
    }
}

async fn take_turn(
    compilers: &Arc<Semaphore>,
    budget: &MemoryBudget,
) -> Result<OwnedSemaphorePermit, Shortage> {
    let turn = timeout(WAIT_TIMEOUT, Arc::clone(compilers).acquire_owned()).await;
    turn.ok().and_then(Result::ok).ok_or_else(|| budget.patterns.refuse())
}
