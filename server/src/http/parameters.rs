//! Reads the parameters in a request's URL.

use oklog_common::query::{BadParameter, Parameters};

pub(super) fn parse(raw: Option<&str>) -> Result<Parameters, BadParameter> {
    Parameters::parse(raw.unwrap_or_default())
}

pub(super) fn required<T: std::str::FromStr<Err: ToString>>(
    parameters: &mut Parameters,
    name: &'static str,
) -> Result<T, BadParameter> {
    parameters.take(name)?.ok_or_else(|| BadParameter::new(name, "it is needed"))
}
