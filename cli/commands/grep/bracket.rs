//! Translates a POSIX bracket expression, such as `[^]a-f[:space:]]`, into a class of Rust's regex
//! syntax. Ranges go by code point, and named classes cover Unicode, as in the C.UTF-8 locale.

/// White space, without the kinds that are meant to hold words together.
pub(super) const SPACE: &str = r"[\s--[\x85\xa0\u2007\u202f]]";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum BadBracket {
    #[error("a [ is not closed; close it, or write \\[ to match a bracket")]
    Unclosed,
    #[error(
        "[:{0}:] is not a character class; write one such as [:alpha:], [:digit:] or [:space:]"
    )]
    UnknownClass(String),
    #[error("a character class needs two pairs of brackets, as in [[:space:]]")]
    BareClass,
    #[error("the collating element \"{0}\" is not supported; write a single character")]
    CollatingElement(String),
    #[error("a range is not valid; put its lower end first, or put - last to match a dash")]
    Range,
    #[error("brackets hold a byte that is not UTF-8; put it outside them")]
    NotUtf8,
}

enum Member {
    Character(char),
    /// A set that cannot be the end of a range, already translated.
    Set(String),
}

/// Reads a bracket expression from just after its `[`.
pub(super) fn translate(rest: &mut &[u8], ignore_case: bool) -> Result<String, BadBracket> {
    let mut class = String::from("[");
    if let Some(after) = rest.strip_prefix(b"^") {
        class.push('^');
        *rest = after;
    }
    if is_bare_class(rest) {
        return Err(BadBracket::BareClass);
    }
    // The first member is read before looking for the end, because a `]` there is a member.
    loop {
        let member = take_member(rest, ignore_case)?;
        match (member, starts_range(rest)) {
            (Member::Character(only), false) => class.push_str(&escaped(only)),
            (Member::Set(set), false) => class.push_str(&set),
            (Member::Character(low), true) => {
                rest.split_off_first();
                match take_member(rest, ignore_case)? {
                    Member::Character(high) if low <= high && !starts_range(rest) => {
                        class.push_str(&format!("{}-{}", escaped(low), escaped(high)));
                    }
                    _ => return Err(BadBracket::Range),
                }
            }
            (Member::Set(_), true) => return Err(BadBracket::Range),
        }
        if let Some(after) = rest.strip_prefix(b"]") {
            *rest = after;
            return Ok(class + "]");
        }
    }
}

/// Takes the next character. Returns `None` at the end, and before a byte that is not UTF-8.
pub(super) fn take_character(rest: &mut &[u8]) -> Option<char> {
    let window = &rest[..rest.len().min(char::MAX_LEN_UTF8)];
    let character = window.utf8_chunks().next()?.valid().chars().next()?;
    *rest = &rest[character.len_utf8()..];
    Some(character)
}

fn starts_range(rest: &[u8]) -> bool {
    matches!(rest, [b'-', next, ..] if *next != b']')
}

/// Returns whether the expression is like `[:space:]`, which grep takes for a mistake.
fn is_bare_class(rest: &[u8]) -> bool {
    let inside = rest.iter().position(|&byte| byte == b']').map(|end| &rest[..end]);
    inside.and_then(|inside| inside.strip_circumfix(b":", b":")).is_some_and(|name| {
        name.iter().any(|&byte| byte != b':') && !name.iter().any(|byte| b"-[".contains(byte))
    })
}

fn take_member(rest: &mut &[u8], ignore_case: bool) -> Result<Member, BadBracket> {
    let [b'[', kind @ (b':' | b'.' | b'='), after @ ..] = *rest else {
        let problem = if rest.is_empty() { BadBracket::Unclosed } else { BadBracket::NotUtf8 };
        return take_character(rest).map(Member::Character).ok_or(problem);
    };
    let end = after.array_windows().position(|pair| *pair == [*kind, b']']);
    let (name, closed) = after.split_at(end.ok_or(BadBracket::Unclosed)?);
    *rest = &closed[2..];
    let name = str::from_utf8(name).map_err(|_| BadBracket::NotUtf8)?;
    match (kind, name.parse::<char>()) {
        // Grep then also matches the letters that have no case.
        (b':', _) if ignore_case && matches!(name, "lower" | "upper") => {
            named_class("alpha").map(Member::Set)
        }
        (b':', _) => named_class(name).map(Member::Set),
        (b'.', Ok(only)) => Ok(Member::Character(only)),
        (_, Ok(only)) => Ok(Member::Set(escaped(only))),
        (_, Err(_)) => Err(BadBracket::CollatingElement(name.to_owned())),
    }
}

fn named_class(name: &str) -> Result<String, BadBracket> {
    const ALPHANUMERIC: &str = r"\p{Alphabetic}\d";
    const CONTROL: &str = r"\p{Cc}\u2028\u2029";
    Ok(match name {
        "alnum" => ALPHANUMERIC.into(),
        "alpha" => format!("[{ALPHANUMERIC}--0-9]"),
        "blank" => format!(r"[\t\p{{Zs}}&&{SPACE}]"),
        "cntrl" => CONTROL.into(),
        "digit" => "0-9".into(),
        "graph" => format!(r"[^\p{{Cn}}{CONTROL}{SPACE}]"),
        "lower" => r"\p{Lowercase}".into(),
        "print" => format!(r"[^\p{{Cn}}{CONTROL}]"),
        "punct" => format!(r"[^\p{{Cn}}{CONTROL}{SPACE}{ALPHANUMERIC}]"),
        "space" => SPACE.into(),
        "upper" => r"\p{Uppercase}".into(),
        "xdigit" => "0-9A-Fa-f".into(),
        _ => return Err(BadBracket::UnknownClass(name.to_owned())),
    })
}

fn escaped(character: char) -> String {
    match character {
        // Rust would read `[:alpha:]` as a class even in a place where POSIX does not.
        ':' => r"\:".into(),
        _ => regex_syntax::escape(character.encode_utf8(&mut [0; 4])),
    }
}
