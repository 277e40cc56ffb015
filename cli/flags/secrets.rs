//! Settings that are secrets. They come from files, variables, configs or systemd, and never from
//! flags.

use std::path::{Path, PathBuf};

use clap::Arg;
use oklog_common::secret::{Secret, SecretSource};

/// The value name that marks an argument as a secret.
pub(crate) const VALUE_NAME: &str = "SECRET";

pub(crate) fn is_secret(arg: &Arg) -> bool {
    arg.get_value_names().is_some_and(|names| names.iter().any(|name| name == VALUE_NAME))
}

/// Returns the source of the secret `key`. In order of precedence, that is the file that
/// `<key>-file` names, the setting's own text, or a systemd credential.
pub(crate) fn source(
    key: &str,
    file: &Option<PathBuf>,
    text: &Option<Secret>,
) -> Option<SecretSource> {
    let from_text =
        || Some(SecretSource::Text { name: format!("the setting {key}"), text: text.clone()? });
    let from_systemd = || {
        let path = Path::new(&std::env::var_os("CREDENTIALS_DIRECTORY")?)
            .join(format!("oklog.{}", key.replace('.', "-")));
        path.exists().then_some(SecretSource::File(path))
    };
    file.clone().map(SecretSource::File).or_else(from_text).or_else(from_systemd)
}
