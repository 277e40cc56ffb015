//! Joins patterns that differ in a word which the mask could not tell to be variable, such as a
//! user's name. Only a look at many lines shows that: the word's place has many words in otherwise
//! equal patterns.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::condition::equals;
use crate::mask::PLACEHOLDER;
use crate::name::FieldName;

/// A place is variable if it has this many words, or one fewer if one of them is masked or the
/// pattern has many fixed words.
const MIN_VARIANTS: usize = 4;
/// Fewer fixed words than this say too little to show that two patterns are one kind of line.
const MIN_FIXED_WORDS: usize = 2;
const MANY_FIXED_WORDS: usize = 5;
/// Each round can make one more place of a template variable.
const ROUNDS: usize = 3;
/// The most templates with variable places, which bounds the time of fitting patterns to them.
const MAX_JOINED: usize = 2000;
/// If the patterns have more words than this, only some are compared, which bounds the memory. All
/// are still fitted to the templates.
const MAX_COMPARED_WORDS: usize = 250_000;

/// A pattern's words. `None` stands for any word.
type Words<'a> = Vec<Option<&'a str>>;

/// Some patterns that are one kind of line.
#[derive(Debug)]
pub(super) struct Template<'a> {
    words: Words<'a>,
    /// The positions of its patterns, in rising order.
    pub members: Vec<usize>,
    /// Earlier templates that have taken patterns which also fit this one.
    rivals: Vec<Words<'a>>,
}

impl Template<'_> {
    pub(super) fn text(&self) -> String {
        Vec::from_iter(self.words.iter().map(|word| word.unwrap_or(PLACEHOLDER))).join(" ")
    }

    /// Returns the expression that selects exactly the records of the template's patterns.
    pub(super) fn condition(&self) -> String {
        if !self.words.contains(&None) {
            return equals(&FieldName::Pattern, self.text().as_bytes());
        }
        let condition = format!("pattern~\"{}\"", regex_of(&self.words));
        if self.rivals.is_empty() {
            return condition;
        }
        let rivals = Vec::from_iter(self.rivals.iter().map(regex_of));
        format!("{condition} and pattern!~\"{}\"", rivals.join("|"))
    }
}

fn regex_of(words: &Words<'_>) -> String {
    let literal = |word: &str| regex_syntax::escape(word).replace('"', r"\x22");
    let parts = words.iter().map(|word| word.map_or("[^ ]+".to_owned(), literal));
    format!("^{}$", Vec::from_iter(parts).join(" "))
}

fn fits(words: &Words<'_>, template: &Words<'_>) -> bool {
    words.len() == template.len()
        && words.iter().zip(template).all(|(word, wanted)| wanted.is_none() || word == wanted)
}

/// Divides `patterns`, which must be sorted and distinct, among templates.
pub(super) fn templates<'a>(patterns: &[&'a str]) -> Vec<Template<'a>> {
    let words_of = |text: &&'a str| Words::from_iter(text.split(' ').map(Some));
    let words: usize = patterns.iter().map(|text| text.split(' ').count()).sum();
    let sample = patterns.iter().step_by(words.div_ceil(MAX_COMPARED_WORDS).max(1));
    let mut current = Vec::from_iter(sample.map(words_of));
    for _ in 0..ROUNDS {
        if !generalise(&mut current) {
            break;
        }
    }
    current.retain(|words| words.contains(&None));
    current.sort_by_key(|words| Reverse(words.iter().filter(|word| word.is_none()).count()));
    let empty = |words| Template { words, members: Vec::new(), rivals: Vec::new() };
    let mut templates = Vec::from_iter(current.into_iter().take(MAX_JOINED).map(empty));
    let mut by_start: HashMap<_, Vec<usize>> = HashMap::default();
    for (index, Template { words, .. }) in templates.iter().enumerate() {
        by_start.entry((words.len(), words[0])).or_default().push(index);
    }
    for (position, words) in patterns.iter().map(words_of).enumerate() {
        let candidates = by_start.get(&(words.len(), words[0])).into_iter().flatten();
        let fitting = candidates.filter(|&&index| fits(&words, &templates[index].words));
        let fitting = Vec::from_iter(fitting.copied());
        let Some((&first, others)) = fitting.split_first() else {
            templates.push(Template { members: vec![position], ..empty(words) });
            continue;
        };
        templates[first].members.push(position);
        for &other in others {
            let rival = templates[first].words.clone();
            if !templates[other].rivals.contains(&rival) {
                templates[other].rivals.push(rival);
            }
        }
    }
    templates.retain(|template| !template.members.is_empty());
    templates
}

/// Makes at most one more place of each template variable. Returns whether any has changed.
fn generalise(templates: &mut Vec<Words<'_>>) -> bool {
    // Templates that differ in one place alone have the same hash of all their other places.
    let hash_of = |place: usize, word: Option<&str>| {
        xxh3_64_with_seed(word.unwrap_or(" ").as_bytes(), place as u64)
    };
    let mut places = Vec::new();
    for (index, words) in templates.iter().enumerate() {
        let hashes = || words.iter().enumerate().map(|(place, &word)| hash_of(place, word));
        let whole = hashes().fold(0, u64::wrapping_add);
        let others =
            hashes().enumerate().skip(1).map(|(place, own)| (whole.wrapping_sub(own), place));
        places.extend(others.map(|(others, place)| (others, place as u32, index as u32)));
    }
    places.sort_unstable();
    let mut variable = BTreeMap::new();
    for siblings in places.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).filter(|all| all.len() > 1) {
        let (others, place, first) = (siblings[0].0, siblings[0].1 as usize, siblings[0].2);
        let variants = Vec::from_iter(siblings.iter().map(|one| templates[one.2 as usize][place]));
        if is_variable(&templates[first as usize], place, &variants) {
            variable.insert((Reverse(variants.len()), place, others), siblings);
        }
    }
    let mut is_changed = vec![false; templates.len()];
    for ((_, place, _), siblings) in variable {
        let unchanged = siblings.iter().map(|one| one.2 as usize).filter(|&one| !is_changed[one]);
        let unchanged = Vec::from_iter(unchanged);
        for &index in unchanged.iter().filter(|_| unchanged.len() > 1) {
            (templates[index][place], is_changed[index]) = (None, true);
        }
    }
    templates.sort_unstable();
    templates.dedup();
    is_changed.contains(&true)
}

/// Whether the words that stand at `place` in otherwise equal templates are values. Verbs, levels,
/// methods and statuses are not, since each of them tells of another event.
fn is_variable(template: &Words<'_>, place: usize, variants: &[Option<&str>]) -> bool {
    let is_fixed = |word: &&str| word.contains(char::is_alphabetic);
    let others = template.iter().enumerate().filter(|&(other, _)| other != place);
    let fixed_words = others.filter_map(|(_, word)| word.filter(is_fixed)).count();
    let is_event = |word: &str| {
        let word = word.trim_matches(|character: char| !character.is_alphanumeric());
        word.ends_with("ed")
            || word.ends_with("ing")
            || word.starts_with(|first: char| first.is_uppercase() || first.is_ascii_digit())
    };
    let is_masked = |word: &Option<&str>| word.is_none_or(|word| !is_fixed(&word));
    let values = variants.iter().filter(|word| !word.is_some_and(is_event)).count();
    let has_masked = variants.iter().any(is_masked);
    fixed_words >= MIN_FIXED_WORDS
        && 2 * values > variants.len()
        && values + usize::from(has_masked || fixed_words >= MANY_FIXED_WORDS) >= MIN_VARIANTS
}
