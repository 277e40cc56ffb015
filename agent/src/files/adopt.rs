//! Finds the text of a generation that has lost its file in another file: a copy, or a compressed
//! form.

use std::cmp::Reverse;

use super::FileKey;
use super::content::Inode;
use super::copies::SMALL_BYTES;
use super::identify::{Examiner, FileMoved, Verdict};
use super::position::{Fingerprint, TextStart};
use super::survey::{Family, Member};

impl Examiner<'_> {
    /// Returns a `Moved` verdict if the member holds the text of a generation that has lost its
    /// file. Unless `is_exact`, the member may end before the generation's offset, because lines
    /// written between a copy and its truncation were read but are in no file.
    pub(super) fn adopt(
        &mut self,
        family: &Family,
        member: &Member,
        start: &TextStart,
        is_exact: bool,
    ) -> Result<Option<Verdict>, FileMoved> {
        let mut keys = self.unclaimed(family, is_exact);
        let generations = &self.files.generations;
        keys.sort_by_key(|key| {
            (generations[key].position.gone.is_some(), Reverse(generations[key].position.offset))
        });
        keys.extend(
            self.by_head
                .get(&Fingerprint::of(&start.bytes))
                .filter(|key| is_exact && !self.claimed.contains(key)),
        );
        for key in keys {
            let mut position = self.files.generations[&key].position.clone();
            let is_barred = match member.is_live {
                true => !is_exact || self.has_made_way(key, family, member),
                // A short copy results only from copy-and-truncate, after which the original inode
                // is still there.
                false => {
                    let was_truncated =
                        family.members.iter().any(|other| other.stat.inode == position.inode);
                    // The member may be a sibling's own file, because workers start their logs with
                    // the same lines.
                    let may_be_own = || {
                        let path = family.as_named(member);
                        self.files.may_be_sibling(family, member)
                            && self.files.generations_of(&path).next().is_some()
                            && (*position.log == path || position.known_end() <= SMALL_BYTES)
                    };
                    !was_truncated && (!is_exact || may_be_own())
                }
            };
            let has_its_start = position.opening.starts(&start.bytes)
                && (position.head.starts(&start.bytes)
                    || (!is_exact && start.bytes.len() < position.head.len));
            if is_barred
                || position.origin != start.origin
                || !has_its_start
                || self.is_open_elsewhere(key, member.stat.inode)
            {
                continue;
            }
            let adopted = self.attempt(family, member, |content| {
                if is_exact {
                    position
                        .done_at_size
                        .take_if(|_| !content.is_compressed() && position.tail.len > 0);
                    return position.is_in(content);
                }
                let len = content.text_len()?;
                let is_shorter = len < position.known_end();
                position.fingerprint_head(&start.bytes);
                position.move_to(position.offset.min(len), content).map(|()| is_shorter)
            })?;
            if adopted == Some(true) {
                self.claimed.insert(key);
                return Ok(Some(Verdict::Moved(key, Box::new(position))));
            }
        }
        Ok(None)
    }

    /// Returns whether the generation was seen to lose the live name. A file under that name is
    /// then a new one even if it starts with the same lines, as each run of a job does.
    fn has_made_way(&self, key: FileKey, family: &Family, live: &Member) -> bool {
        let generation = &self.files.generations[&key];
        let position = &generation.position;
        generation.unnamed_at.is_some()
            || position.gone.is_some_and(|gone| gone.is_replaced)
            || (position.log == family.name && position.path.file_name() != live.path.file_name())
    }

    /// Returns whether the generation's open file is intact, and has only moved to where the scan
    /// does not look. The `examined` file does not count, because an editor's save may have
    /// restored it during the scan.
    pub(super) fn is_open_elsewhere(&mut self, key: FileKey, examined: Inode) -> bool {
        let position = &self.files.generations[&key].position;
        let is_open = self.files.handles.get(key).is_some_and(|content| {
            content.stat().is_ok_and(|stat| !stat.is_deleted && stat.inode != examined)
                && position.is_in(content).unwrap_or(false)
        });
        self.out_of_sight.extend(is_open.then_some(key));
        is_open
    }
}
