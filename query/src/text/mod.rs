//! Finds the fields in a record's text. No input is an error: a cut or invalid line yields the
//! fields that can still be recognised.

mod access;
mod colours;
mod lexer;
mod value;

pub(crate) use self::access::Request;
pub(crate) use self::colours::{ESCAPE, strip_colours};
pub(crate) use self::lexer::{Alphabet, FieldSink, Lexer};
pub(crate) use self::value::{Syntax, is_plain, unescape};
