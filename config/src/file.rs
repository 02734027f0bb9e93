//! The TOML file.

use std::path::Path;

use toml::{Table, Value};

use crate::{Origin, layers::Layers, spec, text::read_text};

pub(crate) fn apply(path: &Path, layers: &mut Layers) {
    match read_text(path).and_then(|text| parse(path, &text)) {
        Ok(table) => apply_table(path, "", &table, layers),
        Err(error) => layers.errors.push(error),
    }
}

fn parse(path: &Path, text: &str) -> Result<Table, String> {
    // The library's own report quotes the line, which may hold a secret.
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("{}, line {}: {}", path.display(), before.matches('\n').count() + 1, error.message())
    })
}

fn apply_table(path: &Path, prefix: &str, table: &Table, layers: &mut Layers) {
    for (name, value) in table {
        let key = format!("{prefix}{name}");
        if let Value::Table(section) = value {
            apply_table(path, &format!("{key}."), section, layers);
            continue;
        }
        let origin = Origin::File { path: path.into(), key: key.clone() };
        match (layers.find(&key), as_text(value)) {
            (Ok(named), Some(text)) => layers.set(named, &text, origin),
            (Ok(_), None) => layers.errors.push(format!("{origin}: write text, a number, true, false or a list")),
            (Err(nearest), _) => {
                let place = |key: &str| match key.split_once('.') {
                    Some((section, name)) => format!("{name} under [{section}]"),
                    None if prefix.is_empty() => key.into(),
                    None => format!("{key}, above the first [section]"),
                };
                let fix = spec::suggestion(nearest.map(|spec| place(spec.key)));
                layers.errors.push(format!("{origin} is not a setting; {fix}"));
            }
        }
    }
}

fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        Value::Boolean(switch) => Some(switch.to_string()),
        // `[[rules]]`. Written as JSON, it fits in a variable too.
        Value::Array(items) if items.iter().any(Value::is_table) => {
            serde_json::to_string(&items.iter().map(with_dates_as_text).collect::<Vec<_>>()).ok()
        }
        Value::Array(items) => items.iter().map(as_text).collect::<Option<Vec<_>>>().map(|items| items.join(",")),
        Value::Datetime(_) | Value::Table(_) => None,
    }
}

/// JSON has no dates.
fn with_dates_as_text(value: &Value) -> Value {
    match value {
        Value::Datetime(date) => date.to_string().into(),
        Value::Table(table) => {
            Value::Table(table.iter().map(|(name, value)| (name.clone(), with_dates_as_text(value))).collect())
        }
        other => other.clone(),
    }
}
