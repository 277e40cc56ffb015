//! Maps OK Log's topics to streams. The topic is either fixed for all plain lines, or is the first
//! word of each line.

use std::collections::HashMap;
use std::sync::Arc;

use oklog_common::frame::{Batch, BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::source::{Source, StreamName};

use super::Intake;
use super::admitter::Admitter;

/// The most topics that are cached for one sender.
const MAX_REMEMBERED: usize = 256;

/// Finds the source of each line that starts with its topic.
#[derive(Debug)]
pub(super) struct Topics {
    admitter: Admitter,
    known: HashMap<String, Arc<Source>>,
}

impl Topics {
    pub(super) fn new(admitter: Admitter) -> Self {
        Self { admitter, known: HashMap::new() }
    }

    /// Returns the line's source, and its text without the topic. A line with no topic, or with a
    /// topic that its sender may not write to, stays whole and gets the `usual` source.
    pub(super) fn route<'a>(
        &mut self,
        usual: &Arc<Source>,
        line: &'a [u8],
    ) -> (Arc<Source>, &'a [u8]) {
        let routed = StreamName::split_topic(line)
            .and_then(|(topic, rest)| Some((self.source_of(usual, topic)?, rest)));
        routed.unwrap_or_else(|| (Arc::clone(usual), line))
    }

    fn source_of(&mut self, usual: &Source, topic: &str) -> Option<Arc<Source>> {
        if let Some(known) = self.known.get(topic) {
            return Some(Arc::clone(known));
        }
        let source = Arc::new(usual.in_stream(topic.parse().ok()?));
        self.admitter.admit(&source).ok()?;
        if self.known.len() >= MAX_REMEMBERED {
            self.known.clear();
        }
        self.known.insert(topic.to_owned(), Arc::clone(&source));
        Some(source)
    }
}

impl Intake {
    /// Returns the batch with topics applied, if it has the form that `oklog forward` sends when it
    /// is run with OK Log's command line: lines from stdin, in the default stream. The records keep
    /// their IDs, so a resend is still harmless.
    pub(crate) fn apply_topics(
        &self,
        frame: &Frame,
        batch: &Batch,
        admitter: &Admitter,
    ) -> Option<Frame> {
        let (topic, is_dynamic) = (&self.settings.topic, self.settings.has_dynamic_topics);
        let [source] = &batch.sources[..] else { return None };
        // An import has no host label, and its topics have already been stripped.
        let is_piped = source.label("host").is_some()
            && source.label("file").or(source.label("unit")).is_none();
        if !is_piped
            || *source.stream() != StreamName::default()
            || (topic == source.stream() && !is_dynamic)
        {
            return None;
        }
        let usual = Arc::new(source.in_stream(topic.clone()));
        let (mut topics, mut builder) = (Topics::new(admitter.clone()), BatchBuilder::default());
        let mut source = Arc::clone(&usual);
        for record in batch.records() {
            let mut text = &record.text[..];
            if is_dynamic && !record.continues {
                (source, text) = topics.route(&usual, text);
            }
            builder.push_with_id(record.id, &source, text, record.continues, &record.attributes);
        }
        builder.seal(Counter::MIN, frame.header().sealed_at)
    }
}
