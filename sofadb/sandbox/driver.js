// What a design document's function finds around it, and how it is called on a batch.
// Evaluates to a function of the program's JSON, which returns the function that serves requests.
(function () {
  const { parse, stringify } = JSON;
  let emitted = [];

  Object.assign(globalThis, {
    emit: (key, value) => void emitted.push([stringify(key) ?? "null", stringify(value) ?? "null"]),
    sum: (values) => values.reduce((total, value) => total + value, 0),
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

  function compile(source) {
    let compiled;
    try {
      compiled = (0, eval)(`(${source.trim().replace(/;+$/, "")}\n)`);
    } catch (error) {
      // Helpers may stand before the function, which then comes last and may have no name.
      const last = source.lastIndexOf("\nfunction");
      if (last < 0) throw error;
      (0, eval)(source.slice(0, last));
      return compile(source.slice(last + 1));
    }
    if (typeof compiled !== "function") throw new TypeError("it is not a function");
    return compiled;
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

  const operations = {
    compile: () => null,
    map: (call, docs) =>
      docs.map((doc) => {
        emitted = [];
        return attempt(() => (call(doc), emitted), () => []);
      }),
    filter: (call, [docs, request]) =>
      docs.map((doc) => attempt(() => Boolean(call(doc, request)), () => false)),
    reduce: (call, batches) => batches.map((each) => stringify(call(...each)) ?? "null"),
    validate: (call, each) => attempt(() => accept(call(...each)), refusal),
  };

  return (program) => {
    const { source, design } = parse(program);
    let call;
    globalThis.require = requireFrom(design, [], new Map());
    return (operation, input) => {
      try {
        call ??= compile(source).bind(design);
        return stringify({ result: operations[operation](call, parse(input)) });
      } catch (error) {
        return stringify({ error: error instanceof Error ? String(error) : `threw ${stringify(error)}` });
      }
    };
  };
})();
