<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model>
    <listOfParameters>
      <parameter id="growth" value="1" constant="false"/>
    </listOfParameters>
    <listOfRules>
      <rateRule variable="growth">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><ci>grwth</ci></math>
      </rateRule>
    </listOfRules>
  </model>
</sbml>
<!--
# expect: no value with the id `grwth`
-->
