//! `WEIR_*` variables, and the secrets that have a name without the prefix.

use std::{collections::BTreeMap, path::Path};

use crate::{Origin, Spec, layers::Layers, spec, text::read_text};

pub(crate) type Variables = BTreeMap<String, String>;

/// Read by the command line rather than as settings.
const COMMAND_VARIABLES: [&str; 2] = ["WEIR_CONFIG", "WEIR_TOKEN"];
const WEB_IDENTITY: [(&str, &str); 2] =
    [("AWS_WEB_IDENTITY_TOKEN_FILE", "S3_WEB_IDENTITY_TOKEN_FILE"), ("AWS_ROLE_ARN", "S3_ROLE_ARN")];
const UNPREFIXED: [&str; 4] = ["PUSH_SECRET", "PULL_SECRET", "JWT_SECRET", "CONTROL_SECRET"];

/// The variables that count: an empty one is unset, and those that Kubernetes injects are not meant for us.
pub(crate) fn gather(env_file: Option<&Path>, environment: &Variables, layers: &mut Layers) -> Variables {
    let from_file = env_file.map(read_env_file).transpose().map_err(|error| layers.errors.push(error));
    let mut variables = from_file.ok().flatten().unwrap_or_default();
    variables.extend(environment.clone());
    variables.retain(|name, value| !value.is_empty() && !is_service_link(name, value));
    variables
}

pub(crate) fn apply(variables: &Variables, layers: &mut Layers) {
    // Kubernetes on Amazon puts both into every pod whose service account has a role.
    if WEB_IDENTITY.iter().all(|(name, _)| variables.contains_key(*name)) {
        for (name, setting) in WEB_IDENTITY {
            if let Ok(named) = layers.find(setting) {
                layers.set(named, &variables[name], Origin::Variable(name.into()));
            }
        }
    }
    for (name, value) in variables.iter().filter(|(name, _)| UNPREFIXED.iter().any(|known| name.starts_with(known))) {
        // Other programs may own such names, so an unknown one is not a mistake.
        if let Ok(named) = layers.find(name) {
            layers.set(named, value, Origin::Variable(name.clone()));
        }
    }
    for (name, value) in variables.iter().filter(|(name, _)| !COMMAND_VARIABLES.contains(&name.as_str())) {
        match name.strip_prefix("WEIR_").map(|name| layers.find(name)) {
            Some(Ok(named)) => layers.set(named, value, Origin::Variable(name.clone())),
            Some(Err(nearest)) => {
                layers
                    .errors
                    .push(format!("{name} is not a setting; {}", spec::suggestion(nearest.map(Spec::variable))));
            }
            None => {}
        }
    }
}

/// Kubernetes describes each Service of the namespace, `weir` too, in variables of these forms.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_link_url = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    let names_a_port = name.contains("_PORT_") && ["_TCP", "_UDP", "_SCTP"].iter().any(|proto| name.contains(proto));
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || names_a_port
        || name.ends_with("_PORT") && is_link_url
}

fn read_env_file(path: &Path) -> Result<Variables, String> {
    // The library takes `$word` for a variable, and has no option against that. A mark after each `$` shows where it
    // did: the mark is left, and the `$` is gone.
    const MARKED: &str = "$\u{e000}";
    let text = read_text(path)?.replace('$', MARKED);
    // No error quotes the line, which may hold a secret.
    let at = |is_meant: &dyn Fn(&str) -> bool, fault: &str| {
        let number = text.lines().position(is_meant).map_or(String::new(), |index| format!(", line {}", index + 1));
        format!("{}{number}: {fault}", path.display())
    };
    let check = |parsed: dotenvy::Result<(String, String)>| match parsed {
        Ok((name, value)) if value.replace(MARKED, "").contains('\u{e000}') => Err(at(
            &|line| {
                line.contains(MARKED)
                    && line.split('=').next().and_then(|start| start.split_whitespace().last()) == Some(&name)
            },
            &format!("the value of {name} holds a $; put it in single quotes"),
        )),
        Ok((name, value)) => Ok((name, value.replace(MARKED, "$"))),
        Err(error) => {
            let quoted = if let dotenvy::Error::LineParse(quoted, _) = &error { quoted.lines().next() } else { None };
            Err(at(
                &|line| quoted.is_some_and(|quoted| line.trim_end().ends_with(quoted.trim_end())),
                "this is not NAME=value; put values that hold spaces or backslashes in single quotes",
            ))
        }
    };
    dotenvy::from_read_iter(text.as_bytes()).map(check).collect()
}
