//! Finds the parts of a block's tree that add nothing to any row, so that lines can pass them by.

use oklog_segment::{NodeIndex, Tree};

use super::keys::Keys;
use super::row::Row;
use super::steps::{Sequel, StateId, Steps};

/// If lines can reach a node in more states than this, nothing below it is passed by.
const MAX_STATES: usize = 8;

/// Where a line goes on when it reaches a node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shortcut {
    pub to: NodeIndex,
    /// The lexer's state there, if that is another node.
    pub state: Option<StateId>,
}

/// What lines may bring to a node, and what its edges do with them.
#[derive(Clone, Default)]
struct Survey {
    states: Vec<StateId>,
    has_unknown_states: bool,
    may_lack_message: bool,
    has_actions: bool,
    /// A line through the node may end without a message, so its pattern needs every wording.
    is_in_line_pattern: bool,
}

/// Returns the shortcut for each node. `sequels` tell what follows the wordings that lead to each.
pub(super) fn shortcuts(
    tree: &Tree<'_>,
    sequels: &[Sequel],
    steps: &mut Steps,
    keys: &mut Keys,
    row: &mut Row,
) -> Vec<Shortcut> {
    let mut surveys = vec![Survey::default(); sequels.len()];
    surveys[0].states.push(StateId::default());
    surveys[0].may_lack_message = keys.wants_pattern;
    for node in tree.nodes() {
        let mut own = surveys[node.get()].clone();
        own.has_unknown_states |= own.states.len() > MAX_STATES;
        own.has_actions = own.has_unknown_states;
        for edge in tree.edges(node) {
            let to = tree.target(edge);
            let mut end = Survey::default();
            let next = if to == NodeIndex::ROOT { &mut end } else { &mut surveys[to.get()] };
            next.has_unknown_states |= own.has_unknown_states;
            for &state in own.states.iter().filter(|_| !own.has_unknown_states) {
                let step = steps.find(state, tree.wording(edge), sequels[to.get()], keys, row);
                let step = steps.get(step);
                own.has_actions |= !step.actions.is_empty() || step.open.is_some();
                next.may_lack_message |= own.may_lack_message && !step.has_message();
                if next.states.len() <= MAX_STATES && !next.states.contains(&step.next) {
                    next.states.push(step.next);
                }
            }
            own.is_in_line_pattern |= end.may_lack_message;
        }
        own.is_in_line_pattern |= own.has_unknown_states && keys.wants_pattern;
        surveys[node.get()] = own;
    }

    // A node comes after its parent, so going backwards meets each node after its children.
    let mut all = Vec::from_iter(tree.nodes().map(|to| Shortcut { to, state: None }));
    for node in tree.nodes().skip(1).rev() {
        let children =
            || tree.edges(node).map(|edge| tree.target(edge)).filter(|&to| to != NodeIndex::ROOT);
        let is_below_pattern = children().any(|child| surveys[child.get()].is_in_line_pattern);
        surveys[node.get()].is_in_line_pattern |= is_below_pattern;
        if surveys[node.get()].has_actions || surveys[node.get()].is_in_line_pattern {
            continue;
        }
        if children().all(|child| all[child.get()].to == NodeIndex::ROOT) {
            all[node.get()] = Shortcut { to: NodeIndex::ROOT, state: Some(StateId::default()) };
        } else if let Some(child) = tree.sole_child(node)
            && let [state] = surveys[child.get()].states[..]
        {
            let Shortcut { to, state: further } = all[child.get()];
            all[node.get()] = Shortcut { to, state: further.or(Some(state)) };
        }
    }
    all
}
