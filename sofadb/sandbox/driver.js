// What a design document's function finds around it, and how it is called on a batch.
// Evaluates to a function of the program's JSON, which returns the function that serves requests.
(function () {
  const { parse, stringify } = JSON;
  const { freeze, values } = Object;
  let emitted = [];

  // Half of a surrogate pair, which is all that `stringify` escapes this way, is not valid text.
  function json(value) {
    const text = stringify(value) ?? "null";
    if (!text.includes("\\ud")) return text;
    return text.replace(/\\\\|\\ud.../g, (found) => (found.length > 2 ? "\ufffd" : found));
  }

  Object.assign(globalThis, {
    emit: (key, value) => void emitted.push([json(key), json(value)]),
    sum: (numbers) => values(numbers).reduce((total, value) => total + value, 0),
    isArray: Array.isArray,
    toJSON: stringify,
    log: () => {},
  });

  // CommonJS, where a module is a string at that path in the design document.
  function requireFrom(design, folder, loaded) {
    return (name) => {
      const path = name.startsWith(".") ? [...folder] : [];
      for (const part of name.split("/")) {
        if (part === "..") path.pop();
        else if (part !== ".") path.push(part);
      }
      const id = path.join("/");
      if (!loaded.has(id)) {
        const source = path.reduce((value, part) => value?.[part], design);
        if (typeof source !== "string") throw new Error(`there is no module ${id}`);
        const module = { id, exports: {} };
        loaded.set(id, module);
        const require = requireFrom(design, path.slice(0, -1), loaded);
        new Function("module", "exports", "require", source)(module, module.exports, require);
      }
      return loaded.get(id).exports;
    };
  }

  function parses(script) {
    try {
      return Boolean(new Function(script));
    } catch {
      return false;
    }
  }

  const asExpression = (source) => `(${source.trim().replace(/;+$/, "")}\n)`;

  // A script whose value is the function. Helpers may stand around that, and it may have no name.
  function scriptFor(source) {
    if (parses(asExpression(source))) return asExpression(source);
    if (parses(source)) {
      // A declaration has no value, so one that comes last is named again.
      const last = [...source.matchAll(/^function\s+([\w$]+)/gm)].at(-1);
      return last && parses(asExpression(source.slice(last.index))) ? `${source}\n;${last[1]}` : source;
    }
    // A statement cannot be a nameless function, so the one whose naming mends the script is it.
    for (const { index } of [...source.matchAll(/\bfunction(?=\s*\()/g)].reverse()) {
      const end = index + "function".length;
      const named = `${source.slice(0, end)} $main${source.slice(end)}\n;$main`;
      if (parses(named)) return named;
    }
    return asExpression(source);
  }

  function compile(source) {
    const compiled = (0, eval)(scriptFor(source));
    if (typeof compiled !== "function") throw new TypeError("it is not a function");
    return compiled;
  }

  function frozen(value) {
    const inner = values(value);
    for (let n = inner.length; n--; ) if (typeof inner[n] === "object" && inner[n]) frozen(inner[n]);
    return freeze(value);
  }

  function attempt(work, otherwise) {
    try {
      return work();
    } catch (error) {
      // Lack of memory is not one document's fault. With no room for an error, QuickJS throws null.
      if (error === null || error?.message === "out of memory") throw new Error("out of memory");
      return otherwise(error);
    }
  }

  function refusal(error) {
    const kind = ["unauthorized", "forbidden"].find((name) => error?.[name] !== undefined);
    if (!kind) throw error;
    return [kind, typeof error[kind] === "string" ? error[kind] : stringify(error[kind])];
  }

  function accept(returned) {
    // What an async function throws would go unseen, and the write would pass.
    if (returned instanceof Promise) throw new TypeError("it must not be async");
    return null;
  }

  function updated([doc, reply]) {
    if (typeof reply === "string") reply = { body: reply };
    if (!reply || typeof reply !== "object") throw new TypeError("it must return [doc, response]");
    const isDocument = doc && typeof doc === "object" && !Array.isArray(doc);
    return { doc: isDocument ? json(doc) : null, reply: json(reply) };
  }

  // An update handler names an error as {error, reason}, or as ["error", name, reason].
  function named(error) {
    const [name, reason] = error?.[0] === "error" ? error.slice(1) : [error?.error, error?.reason];
    if (!name || !reason) throw error;
    return { thrown: [name, reason].map((each) => (typeof each === "string" ? each : json(each))) };
  }

  const operations = {
    compile: () => null,
    map: (call, docs, classic) =>
      docs.map((doc) => {
        emitted = [];
        return attempt(() => (call(classic ? frozen(doc) : doc), emitted), () => []);
      }),
    filter: (call, [docs, request], classic) =>
      docs.map((doc) => Boolean(classic ? call(doc, request) : attempt(() => call(doc, request), () => false))),
    reduce: (call, batches, classic) =>
      batches.map((each) => json(classic ? attempt(() => call(...each), () => null) : call(...each))),
    validate: (call, each) => attempt(() => accept(call(...each)), refusal),
    update: (call, each) => attempt(() => updated(call(...each)), named),
  };

  return (program) => {
    const { source, design, classic } = parse(program);
    let call;
    globalThis.require = requireFrom(design, [], new Map());
    return (operation, input) => {
      try {
        call ??= compile(source).bind(design);
        return stringify({ result: operations[operation](call, parse(input), classic) });
      } catch (error) {
        return stringify({ error: error instanceof Error ? String(error) : `threw ${stringify(error)}` });
      }
    };
  };
})();
