//! Finds the journal's files where `journalctl` would, and reads their headers.
//!
//! The header is a documented part of systemd's file format, and shows a file's identity and
//! whether the file has grown. Reading the entries is left to `journalctl`.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirEntryExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use oklog_common::codec::{Malformed, Reader};

use super::cursor::{Id128, Micros};

const RUNTIME_FOLDER: &str = "/run/log/journal";
const USUAL_FOLDERS: [&str; 3] = [RUNTIME_FOLDER, "/var/log/journal", "/var/log/journal/remote"];
const SIGNATURE: &[u8] = b"LPKSHHRH";
/// The size of the header fields that every version of the format has.
const HEADER_BYTES: usize = 208;
const STATE_ONLINE: u8 = 1;
const STATE_ARCHIVED: u8 = 2;
/// A folder that changes while it is listed is listed again, up to this many times.
const MAX_LISTINGS: usize = 5;

/// The ID in a file's header, which stays the same when the file is renamed or copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct FileId(pub Id128);

/// The IDs of this machine and of its current boot, if they can be read.
#[derive(Clone, Copy, Debug)]
pub(super) struct LocalMachine {
    pub machine: Option<Id128>,
    pub boot: Option<Id128>,
}

impl LocalMachine {
    pub(super) fn find() -> Self {
        let read = |path| Id128::parse(&fs::read_to_string(path).ok()?);
        Self { machine: read("/etc/machine-id"), boot: read("/proc/sys/kernel/random/boot_id") }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Header {
    pub id: FileId,
    /// The machine that wrote the file, which for `systemd-journal-remote` is the receiver.
    pub machine: Id128,
    /// The boot of the last writer, or since systemd 254 of the last entry.
    pub boot: Id128,
    pub series: Id128,
    pub is_online: bool,
    /// The file has been rotated, and never grows again.
    pub is_archived: bool,
    pub entries: u64,
    pub first_seqnum: u64,
    /// The last sequence number. journald raises it just before the entry becomes readable.
    pub last_seqnum: u64,
    pub first_realtime: Micros,
    pub last_realtime: Micros,
    pub last_monotonic: Micros,
}

impl Header {
    /// Reads a file's header. Returns `None` for a file that has only just been created.
    fn read(path: &Path) -> io::Result<Option<Self>> {
        // Opening a pipe would wait for ever.
        if fs::metadata(path).map(|found| !found.is_file() || found.len() == 0)? {
            return Ok(None);
        }
        let file = File::open(path)?;
        let read = || {
            let mut bytes = [0; HEADER_BYTES];
            let len = file.read_at(&mut bytes, 0)?;
            Self::decode(&mut Reader::new(&bytes[..len]))
                .map_err(|fault| io::Error::new(ErrorKind::InvalidData, fault))
        };
        // A read is not atomic. The count comes from an earlier read, so that it includes no entry
        // past the last sequence number.
        let entries = read()?.entries;
        Ok(Some(Self { entries, ..read()? }))
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        if reader.bytes(SIGNATURE.len())? != SIGNATURE {
            return Err(Malformed("it does not start as a journal file does"));
        }
        let _flags = reader.bytes(8)?;
        let (state, _reserved) = (reader.u8()?, reader.bytes(7)?);
        let (id, machine) = (FileId(Id128::decode(reader)?), Id128::decode(reader)?);
        let (boot, series) = (Id128::decode(reader)?, Id128::decode(reader)?);
        let _sizes_and_offsets = reader.bytes(64)?;
        let (entries, last_seqnum, first_seqnum) = (reader.u64()?, reader.u64()?, reader.u64()?);
        let _entry_array_offset = reader.u64()?;
        Ok(Self {
            id,
            machine,
            boot,
            series,
            is_online: state == STATE_ONLINE,
            is_archived: state == STATE_ARCHIVED,
            entries,
            first_seqnum,
            last_seqnum,
            first_realtime: Micros(reader.u64()?),
            last_realtime: Micros(reader.u64()?),
            last_monotonic: Micros(reader.u64()?),
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct JournalFile {
    pub path: PathBuf,
    pub header: Header,
    /// The file is under `/run`, from where journald may copy its entries to a persistent file.
    pub is_runtime: bool,
    /// This machine's journald wrote the file.
    pub is_local: bool,
}

impl JournalFile {
    pub(super) fn name_starts_with(&self, prefix: &str) -> bool {
        self.path
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
    }

    /// Returns whether the file is named as `systemd-journal-remote` names its files.
    pub(super) fn is_received(&self) -> bool {
        self.name_starts_with("remote-")
    }

    /// Returns whether the file has its archive name. journald derives that name from the content,
    /// so no other file ever takes it.
    fn has_final_name(&self) -> bool {
        let mark = format!("@{}-", self.header.series);
        self.header.is_archived && self.path.to_string_lossy().contains(&mark)
    }

    /// Returns whether the path still leads to this file, which is false after a rotation or
    /// removal.
    pub(super) fn is_in_place(&self) -> bool {
        matches!(Header::read(&self.path), Ok(Some(header)) if header.id == self.header.id)
    }
}

/// The result of one scan of the journal's folders.
#[derive(Debug, Default)]
pub(super) struct Scan {
    /// Runtime files first, then this machine's other files, then the rest. Each group is ordered
    /// oldest first.
    pub files: Vec<Arc<JournalFile>>,
    /// What could not be read, and why.
    pub problems: Vec<String>,
    /// The scan may have missed files that exist.
    pub is_incomplete: bool,
}

pub(super) struct Scanner {
    folder: Option<PathBuf>,
    local: LocalMachine,
    /// The archived files, by path and inode. Their headers need not be read again.
    archived: HashMap<(PathBuf, u64), Arc<JournalFile>>,
}

/// The names in one folder, with their inodes.
type FolderNames = Vec<(PathBuf, u64)>;

impl Scanner {
    /// Creates a scanner of `folder`, or of systemd's usual folders if that is `None`.
    pub(super) fn new(folder: Option<PathBuf>, local: LocalMachine) -> Self {
        Self { folder, local, archived: HashMap::new() }
    }

    pub(super) fn scan(&mut self) -> Scan {
        let roots = match &self.folder {
            Some(folder) => vec![folder.clone(), folder.join("remote")],
            None => USUAL_FOLDERS.map(PathBuf::from).into(),
        };
        let (mut scan, mut folders) = (Scan::default(), Vec::new());
        for root in roots {
            let listing = list(&root).unwrap_or_default();
            folders.extend(
                listing
                    .into_iter()
                    .map(|(path, _)| path)
                    .filter(|path| machine_of(path).is_some() && path.is_dir()),
            );
            folders.push(root);
        }
        // Runtime folders are scanned last. If a persistent file's header covers a copy of an
        // entry, the runtime file's header then covers the original.
        folders.sort_by_cached_key(|folder| is_runtime(folder));
        let known = std::mem::take(&mut self.archived);
        folders.iter().for_each(|folder| self.add_folder(folder, &known, &mut scan));

        // Of several copies of one file, the one with the most entries is read.
        scan.files.sort_by_key(|file| (file.header.id, !file.header.entries));
        scan.files.dedup_by_key(|file| file.header.id);
        sort_oldest_first(&mut scan.files);
        scan
    }

    fn add_folder(
        &mut self,
        folder: &Path,
        known: &HashMap<(PathBuf, u64), Arc<JournalFile>>,
        scan: &mut Scan,
    ) {
        let (files_before, problems_before) = (scan.files.len(), scan.problems.len());
        let changed_at = || fs::metadata(folder).and_then(|found| found.modified()).ok();
        let is_runtime = is_runtime(folder);
        for _ in 0..MAX_LISTINGS {
            scan.files.truncate(files_before);
            scan.problems.truncate(problems_before);
            let (before, mut has_changed) = (changed_at(), false);
            let listing = match list(folder) {
                Ok(listing) => listing,
                // Hosts lack some of the usual folders.
                Err(error)
                    if error.kind() == ErrorKind::NotFound
                        && self.folder.as_deref() != Some(folder) =>
                {
                    return;
                }
                Err(error) => {
                    scan.problems.push(describe(folder, &error));
                    break;
                }
            };
            for key in listing.into_iter().filter(|(path, _)| is_journal_name(path)) {
                let open = || self.open(&key.0, is_runtime);
                match known.get(&key).map_or_else(open, |file| Ok(Some(Arc::clone(file)))) {
                    Ok(None) => {}
                    Ok(Some(file)) => {
                        self.archived
                            .extend(file.has_final_name().then(|| (key, Arc::clone(&file))));
                        scan.files.push(file);
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound && !key.0.is_symlink() => {
                        has_changed = true;
                    }
                    Err(error) => scan.problems.push(describe(&key.0, &error)),
                }
            }
            if !has_changed && changed_at() == before {
                return;
            }
        }
        scan.is_incomplete = true;
    }

    fn open(&self, path: &Path, is_runtime: bool) -> io::Result<Option<Arc<JournalFile>>> {
        let Some(header) = Header::read(path)? else { return Ok(None) };
        let mut file = JournalFile { path: path.to_owned(), header, is_runtime, is_local: false };
        let folder_machine = path.parent().and_then(machine_of);
        // The initial RAM disk has a machine ID of its own.
        file.is_local = (is_runtime && self.local.boot == Some(header.boot)
            || folder_machine.is_some() && folder_machine == self.local.machine)
            && (file.name_starts_with("system") || file.name_starts_with("user-"));
        Ok(Some(Arc::new(file)))
    }
}

/// Sorts files into reading order. The files of one series stay in the order in which they were
/// written, even if the clock went back.
fn sort_oldest_first(files: &mut [Arc<JournalFile>]) {
    let mut starts = HashMap::new();
    for header in files.iter().map(|file| &file.header).filter(|header| header.entries > 0) {
        // Of two files that start at the same time, the longer may hold a copy of the shorter, so
        // it is read later.
        let own = (header.first_realtime, header.entries);
        starts.entry(header.series).and_modify(|start| *start = own.min(*start)).or_insert(own);
    }
    files.sort_by_key(|file| {
        let Header { series, first_seqnum, .. } = file.header;
        (!file.is_runtime, !file.is_local, starts.get(&series).copied(), series, first_seqnum)
    });
}

fn describe(path: &Path, error: &io::Error) -> String {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => {
            "put the agent's user in its group, which is usually systemd-journal"
        }
        ErrorKind::InvalidData => "it is damaged, so move it away",
        _ => "check the path",
    };
    format!("cannot read the journal at {}: {error}; {remedy}", path.display())
}

fn list(folder: &Path) -> io::Result<FolderNames> {
    fs::read_dir(folder)?.map(|entry| entry.map(|entry| (entry.path(), entry.ino()))).collect()
}

/// Returns the machine ID that names a folder. A folder with a namespace after the ID gives `None`,
/// and is not read.
fn machine_of(folder: &Path) -> Option<Id128> {
    Id128::parse(folder.file_name()?.to_str()?)
}

fn is_journal_name(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "journal" || extension == "journal~")
}

/// Returns whether a folder is under a `run/log/journal` at any path, because a container may mount
/// the host's `/run` anywhere.
fn is_runtime(folder: &Path) -> bool {
    let tail = RUNTIME_FOLDER.trim_start_matches('/');
    let real = folder.canonicalize();
    real.as_deref().unwrap_or(folder).ancestors().any(|ancestor| ancestor.ends_with(tail))
}
