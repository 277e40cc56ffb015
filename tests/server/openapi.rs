//! Checks the served OpenAPI description against the real routes.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};

use serde_json::Value;

use crate::support::{Server, answer};

struct Description(Value);

impl Description {
    fn of(server: &Server) -> Self {
        Self(serde_json::from_str(&answer(server.request("GET", "/v1/openapi.json")).1).unwrap())
    }

    fn resolve<'a>(&'a self, item: &'a Value) -> &'a Value {
        item["$ref"].as_str().map_or(item, |pointer| self.0.pointer(&pointer[1..]).unwrap())
    }

    /// Returns whether `value` fits `schema`. Unlike in JSON Schema, a field that is not described
    /// does not fit.
    fn fits(&self, value: &Value, schema: &Value) -> bool {
        let schema = self.resolve(schema);
        if let Some(choices) = schema["oneOf"].as_array() {
            return choices.iter().filter(|choice| self.fits(value, choice)).count() == 1;
        }
        let is =
            |kind: &str| schema["type"] == kind || items(&schema["type"]).any(|one| one == kind);
        match value {
            Value::Null => is("null"),
            Value::Bool(_) => is("boolean"),
            Value::Number(number) => is("number") || (is("integer") && number.is_u64()),
            Value::String(_) => is("string"),
            Value::Array(values) => {
                is("array") && values.iter().all(|value| self.fits(value, &schema["items"]))
            }
            Value::Object(fields) => {
                let of =
                    |key| schema["properties"].get(key).unwrap_or(&schema["additionalProperties"]);
                is("object")
                    && items(&schema["required"])
                        .all(|key| fields.contains_key(key.as_str().unwrap()))
                    && fields.iter().all(|(key, value)| self.fits(value, of(key)))
            }
        }
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[test]
fn it_has_every_route_with_just_the_parameters_that_it_takes() {
    let server = Server::start();
    let description = Description::of(&server);
    let paths = description.0["paths"].as_object().unwrap();
    let strings = include_str!("../../server/src/api/routes.rs").split('"');
    let served: BTreeSet<_> = strings.filter(|text| text.starts_with("/v1/")).collect();
    assert_eq!(paths.keys().map(String::as_str).collect::<BTreeSet<_>>(), served);
    for (path, methods) in paths
        .iter()
        .filter(|(path, _)| !["/v1/batches", "/v1/openapi.json"].contains(&path.as_str()))
    {
        let (method, operation) = methods.as_object().unwrap().iter().next().unwrap();
        let parameters = items(&operation["parameters"]).map(|item| description.resolve(item));
        let names: BTreeSet<_> = parameters
            .filter(|item| item["in"] == "query")
            .map(|item| item["name"].as_str().unwrap())
            .collect();
        let needed =
            ["stream=a", "before=01KF0Q3V2GS8W6T4N9ZC5XJ7RB", "id=1", "node=a"].into_iter();
        let needed: Vec<_> =
            needed.filter(|pair| names.contains(pair.split('=').next().unwrap())).collect();
        let (status, text) = answer(
            server
                .request(&method.to_uppercase(), &format!("{path}?unheard=1&{}", needed.join("&"))),
        );
        let taken =
            text.split_once("this route takes").unwrap_or_else(|| panic!("{path}: {text}")).1;
        assert_eq!(
            (status, taken.split([',', ' ', '\n']).filter(|name| !name.is_empty()).collect()),
            (400, names),
            "{path}"
        );
    }
}

#[test]
fn real_answers_fit_their_schemas() {
    let server = Server::start();
    let description = Description::of(&server);
    server.ingest("stream=a&mode=bulk", b"one\n\xff\nthree\n".to_vec());
    let tail = server.request("GET", "/v1/tail").send().unwrap();
    let searches: Value =
        serde_json::from_str(&answer(server.request("GET", "/v1/searches")).1).unwrap();
    let cancel =
        format!("post searches/cancel?id={} 1", searches["searches"][0]["id"].as_str().unwrap());
    let requests = [
        "post ingest 1",
        "post batches 1",
        "post logs 1",
        "get query?q=one&context=1 3",
        "get stats 1",
        "get top?by=stream&by=a&calc=distinct(pattern)&calc=sum(stream)&every=1d 2",
        "get fields 2",
        "get patterns 4",
        "get changes?baseline=2h..now&from=1h 1",
        "get tail?all 5",
        "get read?all 5",
        "get streams 1",
        "get searches 1",
        &cancel,
        "get status 1",
        "post repair 1",
        "post streams/truncate?stream=a&before=1h&confirm=a 1",
        "post streams/delete?stream=a&confirm=a 1",
    ];
    for request in requests {
        let [method, target, lines] = request.split(' ').collect::<Vec<_>>()[..] else {
            unreachable!()
        };
        let sent = server
            .request(&method.to_uppercase(), &format!("/v1/{target}"))
            .header("content-type", "application/json");
        let response = sent.body(if target == "logs" { "{}" } else { "" }).send().unwrap();
        let operation =
            &description.0["paths"][format!("/v1/{}", target.split('?').next().unwrap())][method];
        let kind = response.headers()["content-type"].to_str().unwrap();
        let schema = &operation["responses"][response.status().as_str()]["content"][kind]["schema"];
        let mut answered = BufReader::new(response).lines();
        for _ in 0..lines.parse().unwrap() {
            let line = answered.next().unwrap().unwrap();
            assert!(
                description.fits(&serde_json::from_str(&line).unwrap(), schema),
                "{request}: {line}"
            );
        }
    }
    drop(tail);
}
